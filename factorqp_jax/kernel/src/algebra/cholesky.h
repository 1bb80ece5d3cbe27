// The square root of the factor covariance: the twin of `square_root` in support/linalg.py.
#pragma once

#include <numeric>

#include "algebra/products.h"

namespace factorqp {

// L with L Lᵀ = γ V. A dense V gets a Cholesky factorisation with pivoting on
// its correlations.
template <class T>
class Cholesky {
  static constexpr int W = kLanes<T>;

 public:
  // `wide` is the stride of the matrices that `whiten` takes.
  SELDOM Cholesky(int q, bool dense, Index wide)
      : q_(q),
        stride_(padded<T>(q)),
        wide_(wide),
        dense_(dense),
        plain_(q, 0),
        vols_(q + 16, 0),
        scale_(q, 0),
        left_(q),
        open_(q),
        pivots_(q),
        stored_(q),
        columns_(dense ? (stride_ + kBand) * stride_ : 0, 0),
        rows_(dense ? stride_ * stride_ : 0, 0),
        work_(dense ? stride_ * stride_ : 0, 0),
        bands_(2 * kBand * wide) {}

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

  // hessian = diag(L, I)ᵀ gram diag(L, I), on the upper triangle of a k×k matrix. Row and column j
  // of gram are stored at place[j], below `stored`. Only a diagonal V with all in their `natural`
  // places does without the lower triangle.
  void whiten(const T* gram, const int32_t* place, int stored, bool natural, int k, T* hessian) {
    const int q = q_;
    const Index wide = wide_;
    const T* vols = vols_;
    for (int j = dense_ ? q & -W : 0; j < k; j += W) {
      const Vec<T> scale = lanes<T>() < T(q - j) ? load(vols + std::min(j, q)) : splat<T>(1);
      for (int i = dense_ ? q : 0; i < std::min(j + W, k); ++i) {
        const Vec<T> entries =
            natural ? load(gram + i * wide + j) : pick(gram + place[i] * wide, place + j);
        store(hessian + i * wide + j, (i < q ? vols[i] : 1) * scale * entries);
      }
    }
    if (!dense_) return;
    for (int c = 0; c < q; ++c) stored_[c] = place[pivots_[c]];
    T *half = bands_, *whole = bands_.at(kBand * wide);
    for (int top = 0; top < q; top += kBand) {
      multiply_band<T>({columns_.at(top * stride_), stride_, pivots_}, {gram, wide, stored_}, top,
                       q, 0, stored, half, wide);
      multiply_band<T>({half, wide, stored_}, {rows_, stride_, pivots_}, top, q, top, q, whole,
                       wide);
      for (int r = 0; r < std::min(kBand, q - top); ++r) {
        T* row = hessian + (top + r) * wide;
        for (int j = top & -W; j < q; j += W)
          store(row + j, gain_ * gain_ * load(whole + r * wide + j));
        for (int j = q; j < k; ++j) row[j] = gain_ * half[r * wide + place[j]];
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
    valid = correlate(cov);
    return pivot() && valid;
  }

  // Puts the correlations in work_. Returns whether V is symmetric, and zero beside a zero
  // variance.
  bool correlate(const T* cov) {
    const Index stride = stride_;
    T* __restrict work = work_, * __restrict other = rows_;
    const T* scale = scale_;
    for (int i = 0; i < q_; ++i) std::copy_n(cov + i * q_, q_, work + i * stride);
    transpose(work, stride, other);
    Mask<T> good = ~Mask<T>{};
    for (int i = 0; i < q_; ++i) {
      for (Index j = 0, at = i * stride; j < stride; j += W, at += W) {
        const Vec<T> entry = head<T>(q_ - j, load(work + at)), own = load(scale + j);
        const Vec<T> a = entry * scale[i] * own, b = load(other + at) * scale[i] * own;
        good &= (magnitude(a - b) <= T(kRounding)) &
                ((smaller(own, splat(scale[i])) > 0) | (entry == 0));
        store(work + at, head<T>(q_ - j, (a + b) / 2));
      }
      left_[i] = work[i * (stride + 1)];
    }
    return !bits(~good);
  }

  // Factorises work_. Returns whether what is left over is within rounding.
  bool pivot() {
    const Index stride = stride_;
    T *left = left_, *open = open_, *columns = columns_;  // the diagonal; 1 until a row is a pivot
    for (Index i = 0; i < stride; i += W) store(open + i, head<T>(q_ - i, splat<T>(1)));
    std::iota(pivots_.at(), pivots_.at(q_), 0);
    bool valid = true;
    for (int c = 0; c < q_; ++c) {
      // std::max_element would load the greatest again for each comparison, and wait for it.
      int best = c;
      T most = left[pivots_[c]];
      for (int e = c + 1; e < q_; ++e) {
        if (const T entry = left[pivots_[e]]; entry > most) {
          most = entry;
          best = e;
        }
      }
      std::swap(pivots_[c], pivots_[best]);
      const int j = pivots_[c];
      T* column = columns + c * stride;
      auto term = [=](int e) { return std::pair(-columns[e * stride + j], columns + e * stride); };
      combine<T>(work_.at(j * stride), 0, c, term, 0, q_, column);
      Vec<T> sizes = {};
      for (Index i = 0; i < stride; i += W)
        sizes = larger(magnitude(load(column + i)) * load(open + i), sizes);
      const T pivot = column[j], largest = greatest(sizes);
      const bool real = pivot > kLeastCorrelationPivot * Thresholds<T>::eps && largest <= 2 * pivot;
      valid &= real || largest <= T(kRounding) * q_;
      const T scale = real ? 1 / std::sqrt(pivot) : 0;
      for (Index i = 0; i < stride; i += W) {
        const Vec<T> entry = load(column + i) * load(open + i) * scale;
        store(column + i, entry);
        store(left + i, load(left + i) - entry * entry);
      }
      open[j] = 0;
    }
    for (int c = 0; c < q_; ++c) {
      for (Index i = 0; i < stride; i += W)
        store(columns + c * stride + i, load(columns + c * stride + i) * load(plain_.at(i)));
    }
    transpose(columns, stride, rows_.at());
    return valid;
  }

  const int q_;
  const Index stride_, wide_;
  const bool dense_;
  const T* cov_ = nullptr;
  bool valid_ = false;
  T gain_ = 0;  // √γ, which the matrices below leave out
  Buffer<T> plain_, vols_, scale_, left_, open_;
  Buffer<int32_t> pivots_, stored_;  // column c of L is zero in the rows pivots_[0, c)
  Buffer<T> columns_, rows_, work_, bands_;
};

}  // namespace factorqp
