// A chain's response with market impact: the twin of solver/plan/impact.py, which explains it.
#pragma once

#include "plan/chain.h"

namespace factorqp {

// `x` is first a guess and then the result. The impact's slope is c√|u|.
template <class T>
__attribute__((noinline)) void respond_with_impact(Chain<T>& chain, int periods,
                                                   const Link<T>* links, Vec<T> c, Vec<T> previous,
                                                   Vec<T> max_trade, T typical_trade, Vec<T>* x) {
  using V = Vec<T>;
  const V one = splat<T>(1), least = Thresholds<T>::eps * std::sqrt(typical_trade) * c;
  V w[kMostPeriods], linear[kMostPeriods], quadratic[kMostPeriods], trades[kMostPeriods];
  Link<T> model[kMostPeriods];
  for (int t = 0; t < periods; ++t) {
    const V trade = x[t] - (t ? x[t - 1] : previous);
    w[t] = larger(c * square_root(trade != 0 ? magnitude(trade) : splat(typical_trade)), least);
    linear[t] = sign_of<T>(trade) * w[t] / 2;
  }
  for (int step = 0; step < kImpactSteps; ++step) {
    for (int t = 0; t < periods; ++t) {
      quadratic[t] = c > 0 ? c * (c / (linear[t] != 0 ? 2 * w[t] : w[t])) : V{};
      model[t] = links[t];
      model[t].trading.low += smaller(linear[t], V{});
      model[t].trading.high += larger(linear[t], V{});
      model[t].stiffness += quadratic[t];
    }
    chain.respond(model, previous, max_trade, x);

    V slopes[kMostPeriods];
    Mask<T> wrong = {};
    for (int t = 0; t < periods; ++t) {
      const V trade = trades[t] = x[t] - (t ? x[t - 1] : previous), size = magnitude(trade);
      slopes[t] = quadratic[t] * size + (linear[t] * sign_of<T>(trade) > 0 ? w[t] / 2 : V{});
      const V rounding = rounding_of<T>(x[t], trade, 1);
      const V wanted = slopes[t] / c * (slopes[t] / c);  // the trade at which that slope is true
      const Mask<T> unsettled = trade == 0 ? linear[t] != 0 : magnitude(wanted - size) > rounding;
      wrong |= unsettled & (c > 0);
    }
    if (!bits(wrong)) return;

    // The compliance that each trade meets in the weights on its two sides.
    Compliances<T> own[kMostPeriods];
    V met[kMostPeriods], side = {};
    for (int t = 0; t < periods; ++t) {
      own[t] = compliances_of(model[t], x[t], trades[t], max_trade, periods);
      met[t] = side;
      side += own[t].trading;
      side = own[t].holding * side / (side + one);
    }
    for (int t = periods; t-- > 0;) {
      const V onward = t + 1 < periods ? side + own[t + 1].trading : one;
      side = own[t].holding * (t + 1 < periods ? onward / (onward + one) : one);
      const V yielding = own[t].trading > 0 ? met[t] + side : V{};
      const V spring = 1 + yielding * links[t].stiffness;
      const V push = spring * magnitude(trades[t]) + yielding * slopes[t], b = yielding * c;
      V next = 2 * push * c / (b + square_root(b * b + 4 * spring * push));
      next = trades[t] != 0 ? next : linear[t] != 0 ? w[t] / 2 : w[t];
      next = larger(next, least);
      const Mask<T> is_near =
          (c > 0) & (next < T(kImpactTrust) * w[t]) & (w[t] < T(kImpactTrust) * next);
      linear[t] = is_near ? sign_of<T>(trades[t]) * next / 2 : V{};
      w[t] = next;
    }
  }
}

}  // namespace factorqp
