// Arrays with one number for each variable, which are often all the same.
#pragma once

#include "algebra/simd.h"

namespace factorqp {

// Whether every entry is finite and at least `least`.
template <class T>
bool all_within(const T* x, Index size, T least = -std::numeric_limits<T>::max()) {
  constexpr int W = kLanes<T>;
  Vec<T> lowest = splat(least), zero = {};  // NaN after an entry that is not finite
  Index i = 0;
  for (; i + 2 * W <= size; i += 2 * W) {
    const Vec<T> a = load(x + i), b = load(x + i + W);
    lowest = smaller(lowest, smaller(a, b));
    zero += a * 0 * b;
  }
  bool good = total(zero) == 0 && !bits(lowest < least);
  for (; i < size; ++i) good &= x[i] >= least && x[i] < kInf<T>;
  return good;
}

template <class T>
bool is_uniform(const T* x, Index size) {
  return std::all_of(x, x + size, [x](T entry) { return entry == *x; });
}

// One number for each variable. Where they are all the same, only the first few
// are read.
template <class T>
struct Stream {
  const T* data = nullptr;
  Index mask = -1;  // 0 if they are the same

  static Stream of(const T* x, Index size) { return {x, is_uniform(x, size) ? 0 : -1}; }
  bool is(T value) const { return !mask && *data == value; }
  Vec<T> from(Index i) const { return load(data + (i & mask)); }

  // Stores scale × the entries source[first, last) in vectors `step` apart,
  // ending in zeros.
  void gather(const int32_t* source, Index first, Index last, T scale, T* to,
              Index step = kLanes<T>) const {
    const T* entries = data;
    auto copy = [=](auto vector) mutable {
      Index i = first;
      for (; i + kLanes<T> <= last; i += kLanes<T>, to += step) store(to, vector(i));
      if (i < last) store(to, head<T>(last - i, vector(i)));
    };
    if (mask)
      copy([=](Index i) { return scale * pick(entries, source + i); });
    else
      copy([same = splat(scale * *entries)](Index) { return same; });
  }
};

// Which variables a working set has: source[0, count), or with a null source all of them in order.
struct Members {
  const int32_t* source;
  Index count;

  // Copies their entries of a term's field, and zeros up to the end of a vector.
  template <class T>
  void gather(const Field<T>& field, T* to) const {
    if (!field.size) return;
    if (source)
      return Stream<T>{field.data, field.size > 1 ? -1 : 0}.gather(source, 0, count, 1, to);
    T* end =
        field.size > 1 ? std::copy_n(field.data, count, to) : std::fill_n(to, count, *field.data);
    std::fill(end, to + padded<T>(count), 0);
  }
};

}  // namespace factorqp
