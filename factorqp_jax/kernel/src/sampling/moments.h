// The sums behind a sweep's summaries, in one pass: the twin of `_in_jax` in
// sweeps/moments.py.
#pragma once

#include "algebra/simd.h"
#include "ffi/routines.h"

namespace factorqp {

template <class T>
void sum_slice(const Slice<T>& given, const Sums<T>& out) {
  constexpr Index kTile = 1024;  // assets whose sums stay in the cache
  std::fill_n(out.holdings, given.scenarios, 0);
  for (Index first = 0; first < given.assets; first += kTile) {
    const Index size = std::min(kTile, given.assets - first);
    const T* centre = given.centre + first;
    alignas(64) double total[kTile], squares[kTile], held[kTile];
    for (double* sums : {total, squares, held}) std::fill_n(sums, size, 0);
    for (Index s = 0; s < given.scenarios; ++s) {
      if (!given.counted[s]) continue;
      const T* weights = given.weights + s * given.assets + first;
      double holdings = 0;
#pragma omp simd reduction(+ : holdings)
      for (Index i = 0; i < size; ++i) {
        const double deviation = weights[i] - centre[i], is_held = weights[i] != 0 ? 1 : 0;
        total[i] += deviation;
        squares[i] += deviation * deviation;
        held[i] += is_held;
        holdings += is_held;
      }
      out.holdings[s] += holdings;
    }
    std::copy_n(total, size, out.total + first);
    std::copy_n(squares, size, out.squares + first);
    std::copy_n(held, size, out.held + first);
  }
}

}  // namespace factorqp
