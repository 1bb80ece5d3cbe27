// Vectors of the width that this build targets, written with GCC's and Clang's vector extensions.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstring>
#include <memory>
#include <new>
#include <utility>

#if defined(__AVX2__)
#include <immintrin.h>
#endif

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
  using Bits = decltype(x > x);
  return (V)((Bits)x & ~(Bits)-V{});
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

template <class V>
inline auto greatest(V v) {
  auto most = v[0];
  for (size_t i = 1; i < sizeof(V) / sizeof(most); ++i) most = larger(v[i], most);
  return most;
}

namespace detail {
// Adds lanes that are `Step` apart. In each such pair of the result, a's sum comes before b's.
template <int Step, class V, size_t... I>
inline V pair_sums(V a, V b, std::index_sequence<I...>) {
  constexpr size_t W = sizeof...(I);
#if defined(__clang__)
  return __builtin_shufflevector(a, b, (I & Step ? W + I - Step : I)...) +
         __builtin_shufflevector(a, b, (I & Step ? W + I : I + Step)...);
#else
  using Lanes = decltype(a > b);
  return __builtin_shuffle(a, b, Lanes{(I & Step ? W + I - Step : I)...}) +
         __builtin_shuffle(a, b, Lanes{(I & Step ? W + I : I + Step)...});
#endif
}
}  // namespace detail

// Lane i of the result is the total of v[i].
template <class T, int Step = 1>
inline Vec<T> totals(Vec<T> (&v)[kLanes<T>]) {
  if constexpr (Step == kLanes<T>) {
    return v[0];
  } else {
#pragma GCC unroll 8
    for (int i = 0; i < kLanes<T>; i += 2 * Step)
      v[i] = detail::pair_sums<Step>(v[i], v[i + Step], std::make_index_sequence<kLanes<T>>{});
    return totals<T, 2 * Step>(v);
  }
}

// A comparison's result, one bit for each lane.
template <class Mask>
inline unsigned bits(Mask mask) {
  constexpr int W = sizeof(Mask) / sizeof(mask[0]);
#if defined(__AVX2__)
  if constexpr (sizeof(Mask) == 32)
    return W == 4 ? _mm256_movemask_pd((__m256d)mask) : _mm256_movemask_ps((__m256)mask);
#endif
#if defined(__AVX512DQ__)
  if constexpr (sizeof(Mask) == 64)
    return W == 8 ? _mm512_movepi64_mask((__m512i)mask) : _mm512_movepi32_mask((__m512i)mask);
#endif
  unsigned result = 0;
  for (int l = 0; l < W; ++l) result |= (mask[l] & 1) << l;
  return result;
}

// For each pattern of four bits, the positions of those that are set.
constexpr auto kSetBits = [] {
  std::array<std::array<int32_t, 4>, 16> table{};
  for (int pattern = 0; pattern < 16; ++pattern) {
    for (int bit = 0, used = 0; bit < 4; ++bit) {
      if (pattern >> bit & 1) table[pattern][used++] = bit;
    }
  }
  return table;
}();

// Lists, without a branch, each i for which test(i) is true in its lane, and returns how many.
template <class T, class Test>
inline Index list_where(Index size, int32_t* list, Test test) {
  typedef int32_t Four __attribute__((vector_size(16), aligned(4)));
  Index used = 0;
  Four base = {};
#pragma GCC unroll 2
  for (Index i = 0; i < size; i += kLanes<T>) {
    const unsigned found = bits(test(i));
#pragma GCC unroll 4
    for (int l = 0; l < kLanes<T>; l += 4) {
      const unsigned pattern = found >> l & 15;
      *reinterpret_cast<Four*>(list + used) =
          *reinterpret_cast<const Four*>(kSetBits[pattern].data()) + base;
      base += std::min(kLanes<T>, 4);
      used += __builtin_popcount(pattern);
    }
  }
  return used;
}

// Aligned storage with room for a vector past its end. Pages are touched only when used.
template <class T>
class Buffer {
 public:
  explicit Buffer(Index size)
      : data_(static_cast<T*>(::operator new((size + 64) * sizeof(T), kAlign))) {}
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
