// Small dense factorisations: the twin of ../../linalg.py.
#pragma once

#include <numeric>

#include "products.h"

namespace factorqp {

// L with L Lᵀ = γ V. A dense V gets a Cholesky factorisation with pivoting on its correlations.
template <class T>
class Root {
 public:
  Root(int q, bool dense)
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

  // Returns whether V is positive semidefinite. A V that the batch shares is factorised once.
  bool set(const T* cov, T aversion) {
    if (cov != cov_) valid_ = factorise(cov_ = cov);
    gain_ = std::sqrt(aversion);
    for (int i = 0; i < q_; ++i) vols_[i] = gain_ * plain_[i];
    return valid_;
  }

  // √diag(γV), padded with zeros.
  const T* vols() const { return vols_; }

  void times(const T* theta, T* prices) const {
    for (int i = 0; i < q_; ++i)
      prices[i] = dense_ ? gain_ * dot(rows_.at(i * stride_), theta, q_) : vols_[i] * theta[i];
  }

  void transposed_times(const T* y, T* theta) const {
    for (int i = 0; i < q_; ++i)
      theta[i] = dense_ ? gain_ * dot(columns_.at(i * stride_), y, q_) : vols_[i] * y[i];
  }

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

  // hessian = diag(I, 0) + diag(L, I)ᵀ gram diag(L, I), on the upper triangles of k×k matrices.
  void whiten(T* gram, int k, Index stride, T* hessian) {
    std::copy(gram + q_ * stride, gram + k * stride, hessian + q_ * stride);
    if (!dense_) {
      for (int i = 0; i < q_; ++i) {
        for (int j = i / kLanes<T> * kLanes<T>; j < k; j += kLanes<T>) {
          const Vec<T> other =
              lanes<T>() < T(q_ - j) ? load(vols_.at(std::min(j, q_))) : splat<T>(1);
          store(hessian + i * stride + j, vols_[i] * other * load(gram + i * stride + j));
        }
      }
    } else {
      for (int i = 0; i < q_; ++i) {
        for (int j = 0; j < i; ++j) gram[i * stride + j] = gram[j * stride + i];
      }
      for (int i = 0; i < q_; ++i) {
        T *row = hessian + i * stride, *out = work_;
        std::fill_n(row, stride, 0);
        std::fill_n(out, stride_, 0);
        combine(gram, stride, 0, k, pivots_.at(i), columns_.at(i * stride_), q_ - i, row);
        combine(rows_.at(), stride_, i, q_, pivots_.at(i), row, q_ - i, out);
        for (int j = i; j < k; ++j) row[j] = j < q_ ? gain_ * gain_ * out[j] : gain_ * row[j];
      }
    }
    for (int i = 0; i < q_; ++i) hessian[i * stride + i] += 1;
  }

 private:
  bool factorise(const T* cov) {
    bool valid = true;
    for (int i = 0; i < q_; ++i) {
      plain_[i] = std::sqrt(cov[dense_ ? i * (q_ + 1) : i]);
      scale_[i] = plain_[i] > 0 ? 1 / plain_[i] : 0;
      valid &= std::isfinite(plain_[i]);
    }
    if (!dense_ || !valid) return valid;

    const T slack = 32 * q_ * Precision<T>::eps;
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
      const T pivot = work_[j * (stride_ + 1)],
              scale = pivot > 8 * Precision<T>::eps ? 1 / std::sqrt(pivot) : 0;
      T* column = columns_.at(c * stride_);
      for (int i = 0; i < stride_; ++i) column[i] = work_[j * stride_ + i] * scale;
      for (int i = 0; i < c; ++i) column[pivots_[i]] = 0;
      for (int i = c; i < q_; ++i) {
        const T multiple = column[pivots_[i]];
        for (int l = 0; l < q_; l += kLanes<T>) {
          T* entries = work_.at(pivots_[i] * stride_ + l);
          store(entries, load(entries) - multiple * load(column + l));
        }
      }
      for (int i = 0; i < q_; ++i) rows_[i * stride_ + c] = column[i] *= plain_[i];
    }
    for (int i = 0; i < q_; ++i) {
      for (int j = 0; j < q_; ++j) valid &= std::abs(work_[i * stride_ + j]) <= slack;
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

// An LDLᵀ factorisation of a semidefinite matrix, in place on its upper triangle.
template <class T>
class Factor {
 public:
  explicit Factor(int k)
      : k_(k),
        stride_(padded<T>(k)),
        matrix_(k * stride_, 0),
        inverse_(k),
        floor(k, 1),
        drop(k, -kInf<T>) {}

  T* matrix() { return matrix_; }
  T diagonal(int j) const { return matrix_[j * (stride_ + 1)]; }

  void factorise() {
    constexpr int W = kLanes<T>;
    for (int j = 0; j < k_; ++j) {
      const T* row = matrix_.at(j * stride_);
      const T inverse = inverse_[j] = row[j] > drop[j] ? 1 / larger(row[j], floor[j]) : 0;
      if (inverse == 0) continue;
      for (int i = j + 1; i < k_; ++i) {
        if (floor[i] == kInf<T>) continue;
        T* other = matrix_.at(i * stride_);
        const T multiple = row[i] * inverse;
        for (int l = i / W * W; l < k_; l += W)
          store(other + l, load(other + l) - multiple * load(row + l));
      }
    }
  }

  void solve(T* __restrict b) const {
    for (int j = 0; j < k_; ++j) {
      const T* __restrict row = matrix_.at(j * stride_);
      const T multiple = b[j] *= inverse_[j];
      for (int i = j + 1; i < k_; ++i) b[i] -= multiple * row[i];
    }
    for (int j = k_ - 1; j > 0; --j) {
      const T known = b[j];
      for (int i = 0; i < j; ++i) b[i] -= inverse_[i] * matrix_[i * stride_ + j] * known;
    }
  }

 private:
  const int k_;
  const Index stride_;
  Buffer<T> matrix_, inverse_;

 public:
  // A pivot below its floor is raised to it. An infinite floor, or a pivot not above `drop`,
  // leaves that row and column out.
  Buffer<T> floor, drop;
};

}  // namespace factorqp
