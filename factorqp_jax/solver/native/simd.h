// Vectors of the width that this build targets, written with GCC's and Clang's vector extensions.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <memory>
#include <new>
#include <utility>

#include "problem.h"

namespace factorqp {

template <class T>
struct Simd {
  typedef T type __attribute__((vector_size(VECTOR_BYTES)));
  typedef T unaligned __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(T))));
};
template <class T>
using Vec = typename Simd<T>::type;
template <class T>
constexpr int kLanes = VECTOR_BYTES / sizeof(T);

// Rounds up to whole vectors, and to the four rows that the Gram kernel takes at once.
template <class T>
constexpr Index padded(Index size) {
  constexpr Index unit = std::max(kLanes<T>, 4);
  return (size + unit - 1) / unit * unit;
}

template <class T>
inline Vec<T> load(const T* from) {
  return *reinterpret_cast<const typename Simd<T>::unaligned*>(from);
}
template <class T>
inline void store(T* to, Vec<T> v) {
  *reinterpret_cast<typename Simd<T>::unaligned*>(to) = v;
}
template <class T>
inline Vec<T> splat(T x) {
  return x - Vec<T>{};
}

// 0, 1, 2, ...
template <class T>
inline Vec<T> lanes() {
  Vec<T> index;
  for (int l = 0; l < kLanes<T>; ++l) index[l] = l;
  return index;
}

// These take a vector or a scalar.
template <class V>
inline V larger(V a, V b) {
  return a > b ? a : b;
}
template <class V>
inline V smaller(V a, V b) {
  return a < b ? a : b;
}
template <class V>
inline V clip(V x, V low, V high) {
  return smaller(high, larger(low, x));
}
template <class V>
inline V magnitude(V x) {
  return larger(x, -x);
}

// The larger of two errors, where NaN is larger than any.
template <class T>
inline T worse(T a, T b) {
  return a > b || a != a ? a : b;
}
template <class T>
inline T or_zero(T x) {
  return std::isfinite(x) ? x : 0;
}

template <class V>
inline auto total(V v) {
  auto sum = v[0];
  for (size_t i = 1; i < sizeof(V) / sizeof(sum); ++i) sum += v[i];
  return sum;
}

namespace detail {
// The sums of neighbouring lanes: those of a, then those of b.
template <class V, size_t... I>
inline V pair_sums(V a, V b, std::index_sequence<I...>) {
  return V{(2 * I < sizeof...(I) ? a[2 * I % sizeof...(I)] : b[2 * I % sizeof...(I)])...} +
         V{(2 * I < sizeof...(I) ? a[(2 * I + 1) % sizeof...(I)] : b[(2 * I + 1) % sizeof...(I)])...};
}
}  // namespace detail

// Lane i of the result is the total of v[i].
template <class T>
inline Vec<T> totals(Vec<T> (&v)[kLanes<T>]) {
#pragma GCC unroll 4
  for (int count = kLanes<T> / 2; count > 0; count /= 2) {
#pragma GCC unroll 8
    for (int i = 0; i < count; ++i) {
      v[i] = detail::pair_sums(v[2 * i], v[2 * i + 1], std::make_index_sequence<kLanes<T>>{});
    }
  }
  return v[0];
}

// Aligned storage with room for a vector past its end. Pages are touched only when used.
template <class T>
class Buffer {
 public:
  explicit Buffer(Index size) : data_(static_cast<T*>(::operator new((size + 64) * sizeof(T), kAlign))) {}
  Buffer(Index size, T value) : Buffer(size) { std::fill_n(data_.get(), size + 64, value); }
  operator T*() const { return data_.get(); }
  T* at(Index i = 0) const { return data_.get() + i; }

 private:
  static constexpr std::align_val_t kAlign{64};
  struct Free {
    void operator()(T* data) const { ::operator delete(data, kAlign); }
  };
  std::unique_ptr<T, Free> data_;
};

}  // namespace factorqp
