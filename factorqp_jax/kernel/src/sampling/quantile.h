// The normal distribution's quantiles, with the coefficients of Wichura's Algorithm AS 241 (Applied
// Statistics 37, 1988). They have 16 digits up to 6.7. His third formula, for beyond that, is left
// out, since the second keeps 12 digits as far as a 53-bit draw can reach.
#pragma once

#include "algebra/simd.h"

namespace factorqp {

// Two polynomials of degree 7, from their highest powers.
struct Rational {
  double above[8], below[8];

  Vec<double> operator()(Vec<double> x) const {
    Vec<double> top = splat(above[0]), bottom = splat(below[0]);
#pragma GCC unroll 7
    for (int j = 1; j < 8; ++j) {
      top = top * x + above[j];
      bottom = bottom * x + below[j];
    }
    return top / bottom;
  }
};

constexpr Rational kBody = {
    {2509.0809287301227, 33430.57558358813, 67265.7709270087, 45921.95393154987, 13731.69376550946,
     1971.5909503065513, 133.14166789178438, 3.3871328727963665},
    {5226.495278852854, 28729.085735721943, 39307.89580009271, 21213.794301586597,
     5394.196021424751, 687.1870074920579, 42.31333070160091, 1}};
constexpr Rational kTail = {
    {0.0007745450142783414, 0.022723844989269184, 0.2417807251774506, 1.2704582524523684,
     3.6478483247632045, 5.769497221460691, 4.630337846156546, 1.4234371107496835},
    {1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457, 0.14810397642748008,
     0.6897673349851, 1.6763848301838038, 2.053191626637759, 1}};

// For the probabilities ½ + offsets[i]. It reads and writes the whole vectors that cover `count`.
template <int Most>
void normal_quantiles(const double* offsets, int count, double* out) {
  constexpr int W = kLanes<double>;
  int32_t tails[Most + W];
  const Index used = list_where<double>(count, tails, [=](Index i) {
    const Vec<double> offset = load(offsets + i), room = 0.180625 - offset * offset;
    store(out + i, offset * kBody(room));
    return room < 0;
  });
  double depths[Most + W];
  for (Index e = 0; e < used; ++e) depths[e] = -std::log(0.5 - std::abs(offsets[tails[e]]));
  store(depths + used, splat(1.0));
  for (Index e = 0; e < used; e += W) store(depths + e, kTail(square_root(load(depths + e)) - 1.6));
  for (Index e = 0; e < used; ++e) out[tails[e]] = std::copysign(depths[e], offsets[tails[e]]);
}

}  // namespace factorqp
