// Solves with the Hessian.
#pragma once

#include "algebra/products.h"

namespace factorqp {

// An LDLᵀ factorisation of diag(I, 0) + a semidefinite matrix, given by its
// upper triangle.
template <class T>
class HessianFactor {
  static constexpr int W = kLanes<T>;

 public:
  SELDOM HessianFactor(int q, int k)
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
  void raise(int j, T amount) { upper_[j * (stride_ + 1)] += amount; }

  void factorise() {
    with_constant<kSmall + 1>(k_, [this](auto k) { factorise<k <= kSmall ? k : 0>(); });
  }

  // Whether rounding has made a pivot clearly negative. Errors then grow from row to row.
  bool is_spoilt() const { return spoilt_; }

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
    bool sound = true;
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
      sound &= pivot >= -floor[j] || floor[j] == kInf<T>;
      store(row + (j & -W), lanes<T>() > T(j % W) ? load(row + (j & -W)) : Vec<T>{});
    }
    spoilt_ = !sound;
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
  bool spoilt_ = false;

 public:
  // A pivot below its floor is raised to it. An infinite floor, or a pivot not
  // above `drop`, leaves that row and column out.
  Buffer<T> floor, drop;
};

}  // namespace factorqp
