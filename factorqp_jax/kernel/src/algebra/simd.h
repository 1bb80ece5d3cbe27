// Vectors of the width that this build targets, written with GCC's and Clang's
// vector extensions. <immintrin.h> is left out, because parsing it takes seconds.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <new>
#include <utility>

#include "solve/problem.h"

namespace factorqp {

template <class T, int Bytes = VECTOR_BYTES>
struct Simd {
  typedef T type __attribute__((vector_size(Bytes)));
  typedef T unaligned __attribute__((vector_size(Bytes), aligned(sizeof(T))));
};
template <class T>
using Vec = typename Simd<T>::type;
template <class T>
using Mask = decltype(Vec<T>{} > 0);
template <class T>
constexpr int kLanes = VECTOR_BYTES / sizeof(T);

// Code for each small size is a third of the build's time. Only x86 processors from before 2013
// run a build without AVX2, and that one does without.
#if defined(__x86_64__) && !defined(__AVX2__)
constexpr bool kSpecialised = false;
#else
constexpr bool kSpecialised = true;
#endif

// Rounds up to whole vectors.
template <class T>
constexpr Index padded(Index size) {
  return (size + kLanes<T> - 1) / kLanes<T> * kLanes<T>;
}

// Calls f with `size`, from 1 to `Most`, as a constant, so that loops of that
// length unroll.
template <int Most, class F>
inline void with_constant(int size, F&& f) {
  if constexpr (Most > 1) {
    if (size < Most) return with_constant<Most - 1>(size, f);
  }
  f(std::integral_constant<int, Most>{});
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

template <class T, class Whole>
inline Vec<T> pick(const T* from, const Whole* index) {
  Vec<T> v;
#pragma GCC unroll 16
  for (int l = 0; l < kLanes<T>; ++l) v[l] = from[index[l]];
  return v;
}

// `pick` from a small table, which is read in whole vectors.
inline Vec<float> look_up(const float* table, [[maybe_unused]] int size, Vec<int32_t> index) {
  constexpr int W = kLanes<float>;
  Vec<float> found = {};
#if defined(__AVX2__)
  if (size <= 8 * W) {
    for (int first = 0; first < size; first += W) {
      Vec<float> part;
      asm("vpermps %2, %1, %0" : "=v"(part) : "v"(index), "v"(load(table + first)));
      found = index >= first ? part : found;
    }
    return found;
  }
#endif
  for (int l = 0; l < W; ++l) found[l] = table[index[l]];
  return found;
}

// A vector of floats from vectors of T, where part(l) gives the one that begins at lane l.
template <class T, class Part>
inline Vec<float> narrowed(Part part) {
  using Narrow = typename Simd<float, sizeof(float) * kLanes<T>>::type;
  Narrow parts[sizeof(T) / sizeof(float)];
#pragma GCC unroll 2
  for (int l = 0; l < kLanes<float>; l += kLanes<T>)
    parts[l / kLanes<T>] = __builtin_convertvector(part(l), Narrow);
  Vec<float> whole;
  __builtin_memcpy(&whole, parts, sizeof(whole));
  return whole;
}

// 0, 1, 2, ...
template <class T>
inline Vec<T> lanes() {
  Vec<T> index;
  for (int l = 0; l < kLanes<T>; ++l) index[l] = l;
  return index;
}

// v with zeros after its first `count` lanes.
template <class T>
inline Vec<T> head(Index count, Vec<T> v) {
  return lanes<T>() < T(count) ? v : Vec<T>{};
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

template <class V>
inline V square_root(V x) {
#if defined(__AVX2__)
  V root;
  if constexpr (sizeof(x[0]) == 8)
    asm("vsqrtpd %1, %0" : "=v"(root) : "v"(x));
  else
    asm("vsqrtps %1, %0" : "=v"(root) : "v"(x));
  return root;
#else
  for (size_t l = 0; l < sizeof(x) / sizeof(x[0]); ++l) x[l] = std::sqrt(x[l]);
  return x;
#endif
}

// eˣ to about eps, for x from -80 to 0.
template <class T>
inline Vec<T> exponential(Vec<T> x) {
  constexpr int kDigits = std::numeric_limits<T>::digits - 1, kTerms = sizeof(T) == 8 ? 11 : 6;
  constexpr T kRounder = T(3) * (int64_t(1) << (kDigits - 1)), kLog2 = 0.6931471805599453;
  const Vec<T> shifted = x / kLog2 + kRounder;  // whose last bits are the nearest whole number
  const Vec<T> rest = x - (shifted - kRounder) * kLog2;
  Vec<T> sum = splat<T>(1);
#pragma GCC unroll 11
  for (int k = kTerms; k > 0; --k) sum = 1 + sum * (rest * (T(1) / k));
  using Bits = typename Simd<std::conditional_t<sizeof(T) == 8, uint64_t, uint32_t>>::type;
  return (Vec<T>)((Bits)sum + ((Bits)shifted << kDigits));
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

namespace detail {
template <int Step, bool Second, class V, size_t... I>
inline V interleave(V a, V b, std::index_sequence<I...>) {
  constexpr size_t W = sizeof...(I), kShift = Second ? Step : 0;
#if defined(__clang__)
  return __builtin_shufflevector(a, b, ((I & Step ? W + I - Step : I) + kShift)...);
#else
  return __builtin_shuffle(a, b, decltype(a > b){((I & Step ? W + I - Step : I) + kShift)...});
#endif
}

// Of each pair of runs of `Step` lanes, a's first (or second) run, and then
// b's.
template <int Step, bool Second, class V>
inline V interleave(V a, V b) {
  return interleave<Step, Second>(a, b, std::make_index_sequence<sizeof(a) / sizeof(a[0])>{});
}

template <int Step = 1, class V, class Join>
inline auto reduce(V v, Join join) {
  if constexpr (Step == sizeof(v) / sizeof(v[0])) {
    return v[0];
  } else {
    return reduce<2 * Step>(join(v, interleave<Step, true>(v, v)), join);
  }
}
}  // namespace detail

template <class V>
inline auto total(V v) {
  return detail::reduce(v, [](V a, V b) { return a + b; });
}

template <class V>
inline auto greatest(V v) {
  return detail::reduce(v, [](V a, V b) { return larger(a, b); });
}

// Lane i of the result is the total of v[i], for i below `Count`. Overwrites v.
template <class T, int Count = kLanes<T>, int Step = 1>
inline Vec<T> totals(Vec<T>* v) {
  if constexpr (Step == kLanes<T>) {
    return v[0];
  } else {
    constexpr int kUsed = std::min(Count, kLanes<T>);
#pragma GCC unroll 8
    for (int i = 0; i < kUsed; i += 2 * Step) {
      const Vec<T> a = v[i], b = i + Step < Count ? v[i + Step] : a;
      v[i] = detail::interleave<Step, false>(a, b) + detail::interleave<Step, true>(a, b);
    }
    return totals<T, Count, 2 * Step>(v);
  }
}

template <class T, int Step = 1>
inline void transpose(Vec<T> (&v)[kLanes<T>]) {
  if constexpr (Step < kLanes<T>) {
#pragma GCC unroll 16
    for (int i = 0; i < kLanes<T>; ++i) {
      if (i & Step) continue;
      const Vec<T> a = v[i], b = v[i + Step];
      v[i] = detail::interleave<Step, false>(a, b);
      v[i + Step] = detail::interleave<Step, true>(a, b);
    }
    transpose<T, 2 * Step>(v);
  }
}

// A comparison's result, one bit for each lane.
template <class M>
inline unsigned bits(M mask) {
  constexpr int W = sizeof(M) / sizeof(mask[0]);
#if defined(__AVX512DQ__)
  if constexpr (W == 8) return __builtin_ia32_cvtq2mask512((Vec<long long>)mask);
  if constexpr (W == 16) return __builtin_ia32_cvtd2mask512((Vec<int>)mask);
#elif defined(__AVX2__)
  if constexpr (W == 4) return __builtin_ia32_movmskpd256((Vec<double>)mask);
  if constexpr (W == 8) return __builtin_ia32_movmskps256((Vec<float>)mask);
#endif
  unsigned result = 0;
  for (int l = 0; l < W; ++l) result |= (mask[l] & 1) << l;
  return result;
}

// For each pattern of eight bits, the positions of those that are set.
alignas(32) constexpr auto kSetBits = [] {
  std::array<std::array<int32_t, 8>, 256> table{};
  for (int pattern = 0; pattern < 256; ++pattern) {
    for (int bit = 0, used = 0; bit < 8; ++bit) {
      if (pattern >> bit & 1) table[pattern][used++] = bit;
    }
  }
  return table;
}();

// Lists, without a branch, each i for which test(i) is true in its lane, and
// returns how many.
template <class T, class Test>
inline Index list_where(Index size, int32_t* list, Test test) {
  constexpr int kRun = std::min(kLanes<T>, 8);
  using Run = typename Simd<int32_t, 4 * kRun>::unaligned;
  Index used = 0;
  Run base = {};
#pragma GCC unroll 2
  for (Index i = 0; i < size; i += kLanes<T>) {
    const unsigned found = bits(test(i));
#pragma GCC unroll 2
    for (int l = 0; l < kLanes<T>; l += kRun) {
      const unsigned pattern = found >> l & 255;
      *reinterpret_cast<Run*>(list + used) =
          *reinterpret_cast<const Run*>(kSetBits[pattern].data()) + base;
      base += kRun;
      used += __builtin_popcount(pattern);
    }
  }
  return used;
}

template <class T>
inline Index list_nonzero(Index size, int32_t* list, const T* x) {
  return list_where<T>(size, list, [x](Index i) { return load(x + i) != 0; });
}

// Aligned storage with room for a vector past its end. Pages are touched only
// when used.
template <class T>
class Buffer {
 public:
  SELDOM explicit Buffer(Index size)
      : data_(static_cast<T*>(::operator new((size + 64) * sizeof(T), kAlign))) {}
  SELDOM Buffer(Index size, T value) : Buffer(size) { std::fill_n(data_, size + 64, value); }
  Buffer(const Buffer&) = delete;
  SELDOM ~Buffer() { ::operator delete(data_, kAlign); }
  void swap(Buffer& other) { std::swap(data_, other.data_); }
  operator T*() const { return data_; }
  T* at(Index i = 0) const { return data_ + i; }

 private:
  static constexpr std::align_val_t kAlign{64};
  T* data_;
};

}  // namespace factorqp
