// Small dense factorisations: the twin of ../../support/linalg.py.
#pragma once

#include <numeric>

#include "products.h"

namespace factorqp {

// L with L Lᵀ = γ V. A dense V gets a Cholesky factorisation with pivoting on
// its correlations.
template <class T>
class Root {
 public:
  SELDOM Root(int q, bool dense)
      : q_(q),
        stride_(padded<T>(q)),
        dense_(dense),
        plain_(q),
        vols_(q + 16, 0),
        scale_(q),
        pivots_(q),
        columns_(dense ? q * stride_ : 0, 0),
        rows_(dense ? q * stride_ : 0, 0),
        work_(dense ? q * stride_ : 0, 0) {}

  // Returns whether V is positive semidefinite. A V that the batch shares is
  // factorised once.
  bool set(const T* cov, T aversion) {
    if (cov != cov_) valid_ = factorise(cov_ = cov);
    gain_ = std::sqrt(aversion);
    for (int i = 0; i < q_; ++i) vols_[i] = gain_ * plain_[i];
    return valid_;
  }

  bool dense() const { return dense_; }

  // √diag(γV), padded with zeros.
  const T* vols() const { return vols_; }

  // prices = Lθ. This and the next write whole vectors, with zeros past q.
  void times(const T* theta, T* prices) const { apply(columns_, theta, prices); }
  void transposed_times(const T* y, T* theta) const { apply(rows_, y, theta); }

  void solve(const T* prices, T* theta) const {
    for (int j = 0; j < q_; ++j) {
      if (!dense_) {
        theta[j] = or_zero(prices[j] / vols_[j]);
        continue;
      }
      const T* row = rows_.at(pivots_[j] * stride_);
      theta[j] = or_zero((prices[pivots_[j]] / gain_ - dot(row, theta, j)) / row[j]);
    }
  }

  // hessian = diag(L, I)ᵀ gram diag(L, I), on the upper triangles of k×k
  // matrices. A dense V needs both triangles of gram.
  void whiten(const T* gram, int k, Index stride, T* hessian) {
    constexpr int W = kLanes<T>;
    const int q = q_;
    if (!dense_) {
      const T* vols = vols_;
      for (int j = 0; j < k; j += W) {
        const Vec<T> scale = lanes<T>() < T(q - j) ? load(vols + std::min(j, q)) : splat<T>(1);
        for (int i = 0; i < std::min(j + W, k); ++i)
          store(hessian + i * stride + j,
                (i < q ? vols[i] : 1) * scale * load(gram + i * stride + j));
      }
    } else {
      std::copy(gram + q * stride, gram + k * stride, hessian + q * stride);
      for (int i = 0; i < q; ++i) {
        T *row = hessian + i * stride, *out = work_;
        const T* column = columns_.at(i * stride_);
        auto left = [&](int c) {
          return std::pair(column[pivots_[c]], gram + pivots_[c] * stride);
        };
        auto right = [&](int c) {
          return std::pair(row[pivots_[c]], rows_.at(pivots_[c] * stride_));
        };
        combine<T>(nullptr, i, q, left, 0, k, row);
        combine<T>(nullptr, i, q, right, i, q, out);
        for (int j = i & -W; j < k; j += W)
          store(row + j, gain_ * (lanes<T>() < T(q - j) ? gain_ * load(out + std::min(j, q))
                                                        : load(row + j)));
      }
    }
  }

 private:
  void apply(const T* lines, const T* x, T* out) const {
    const int q = q_;
    if (dense_) {
      auto term = [&](int i) { return std::pair(gain_ * x[i], lines + i * stride_); };
      return combine<T>(nullptr, 0, q, term, 0, q, out);
    }
    for (int j = 0; j < q; j += kLanes<T>)
      store(out + j, head<T>(q - j, load(vols_.at(j)) * load(x + j)));
  }

  bool factorise(const T* cov) {
    bool valid = true;
    for (int i = 0; i < q_; ++i) {
      plain_[i] = std::sqrt(cov[dense_ ? i * (q_ + 1) : i]);
      scale_[i] = plain_[i] > 0 ? 1 / plain_[i] : 0;
      valid &= std::isfinite(plain_[i]);
    }
    if (!dense_ || !valid) return valid;

    constexpr T slack = kRounding;
    for (int i = 0; i < q_; ++i) {
      std::fill_n(work_.at(i * stride_), stride_, 0);
      for (int j = 0; j < q_; ++j) {
        const T a = cov[i * q_ + j] * scale_[i] * scale_[j],
                b = cov[j * q_ + i] * scale_[i] * scale_[j];
        valid &=
            std::abs(a - b) <= slack && ((scale_[i] > 0 && scale_[j] > 0) || cov[i * q_ + j] == 0);
        work_[i * stride_ + j] = (a + b) / 2;
      }
    }
    std::iota(pivots_.at(), pivots_.at(q_), 0);
    for (int c = 0; c < q_; ++c) {
      auto lesser = [&](int a, int b) {
        return work_[a * (stride_ + 1)] < work_[b * (stride_ + 1)];
      };
      std::iter_swap(pivots_.at(c), std::max_element(pivots_.at(c), pivots_.at(q_), lesser));
      const int j = pivots_[c];
      const T pivot = work_[j * (stride_ + 1)];
      bool real = pivot > kLeastCorrelationPivot * Thresholds<T>::eps;
      for (int i = c; i < q_; ++i) real &= std::abs(work_[j * stride_ + pivots_[i]]) <= 2 * pivot;
      const T scale = real ? 1 / std::sqrt(pivot) : 0;
      T* column = columns_.at(c * stride_);
      for (int i = 0; i < stride_; ++i) column[i] = work_[j * stride_ + i] * scale;
      for (int i = 0; i < c; ++i) column[pivots_[i]] = 0;
      for (int i = c; i < q_; ++i)
        add_multiple(-column[pivots_[i]], column, 0, q_, work_.at(pivots_[i] * stride_));
      for (int i = 0; i < q_; ++i) rows_[i * stride_ + c] = column[i] *= plain_[i];
    }
    for (int i = 0; i < q_; ++i) {
      for (int j = 0; j < q_; ++j) valid &= std::abs(work_[i * stride_ + j]) <= slack * q_;
    }
    return valid;
  }

  const int q_;
  const Index stride_;
  const bool dense_;
  const T* cov_ = nullptr;
  bool valid_ = false;
  T gain_ = 0;  // √γ, which the matrices below leave out
  Buffer<T> plain_, vols_, scale_;
  Buffer<int32_t> pivots_;  // column c of L is zero in the rows pivots_[0, c)
  Buffer<T> columns_, rows_, work_;
};

// An LDLᵀ factorisation of diag(I, 0) + a semidefinite matrix, given by its
// upper triangle.
template <class T>
class Factor {
  static constexpr int W = kLanes<T>;

 public:
  SELDOM Factor(int q, int k)
      : q_(q),
        k_(k),
        stride_(padded<T>(k)),
        upper_(k * stride_, 0),
        lower_(k * stride_, 0),
        inverse_(k, 0),
        floor(k, 1),
        drop(k, -kInf<T>) {}

  T* matrix() { return upper_; }
  T diagonal(int j) const { return upper_[j * (stride_ + 1)]; }

  void factorise() {
    with_constant<kSmall + 1>(k_, [this](auto k) { factorise<k <= kSmall ? k : 0>(); });
  }

  // In place, on a b that is padded to whole vectors.
  void solve(T* b) const {
    with_constant<kSmall + 1>(k_, [this, b](auto k) { solve<k <= kSmall ? k : 0>(b); });
  }

 private:
  // Up to this size, mispredicted loops would cost more than the arithmetic. So
  // K is the size, and the loops unroll. Above it, K is 0.
  static constexpr int kSmall = kSpecialised ? 12 : 0;

  template <int K>
  __attribute__((flatten, noinline)) void factorise() {
    const int k = K ? K : k_, stride = padded<T>(k);
    T* __restrict upper = upper_, * __restrict lower = lower_, * __restrict inverse = inverse_;
#pragma GCC unroll 12
    for (int j = 0; j < k; ++j) {
      T *row = upper + j * stride, *multiples = lower + j * stride;
      auto term = [=](int i) {
        return std::pair(multiples[i] = -upper[i * stride + j] * inverse[i], upper + i * stride);
      };
      if constexpr (K > 0) {  // `combine` would come to the same code, after far longer to compile
#pragma GCC unroll 6
        for (int c = j & -W; c < K; c += W) {
          Vec<T> sum = load(row + c);
#pragma GCC unroll 12
          for (int i = 0; i < j; ++i) sum += term(i).first * load(upper + i * stride + c);
          store(row + c, sum);
        }
      } else if (floor[j] < kInf<T>) {
        combine<T>(row, 0, j, term, j, k, row);
      }
      const T pivot = row[j] + (j < q_);
      inverse[j] = pivot > drop[j] ? 1 / larger(pivot, floor[j]) : 0;
      store(row + (j & -W), lanes<T>() > T(j % W) ? load(row + (j & -W)) : Vec<T>{});
    }
  }

  template <int K>
  __attribute__((flatten, noinline)) void solve(T* __restrict b) const {
    const int k = K ? K : k_, stride = padded<T>(k);
    const T *upper = upper_, *lower = lower_, *inverse = inverse_;
#pragma GCC unroll 12
    for (int j = 1; j < k; ++j) {
      const T* row = upper + (j - 1) * stride;
      if (K || inverse[j - 1] != 0) add_multiple(-b[j - 1] * inverse[j - 1], row, j, k, b);
    }
    for (int j = 0; j < k; j += W) store(b + j, head<T>(k - j, load(b + j) * load(inverse + j)));
#pragma GCC unroll 12
    for (int j = k - 1; j > 0; --j) {
      if (K || inverse[j] != 0) add_multiple(b[j], lower + j * stride, 0, j, b);
    }
  }

  const int q_, k_;
  const Index stride_;
  Buffer<T> upper_, lower_,
      inverse_;  // D Lᵀ and -L without their diagonals, and 1/D

 public:
  // A pivot below its floor is raised to it. An infinite floor, or a pivot not
  // above `drop`, leaves that row and column out.
  Buffer<T> floor, drop;
};

}  // namespace factorqp
