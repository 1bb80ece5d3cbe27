// The optimality conditions of a chain: the twin of solver/plan/prices.py, which explains them.
#pragma once

#include "plan/chain.h"

namespace factorqp {

template <class T>
struct Slopes {
  Vec<T> low, high, size;
};

template <class T>
inline Slopes<T> slopes_at(Vec<T> value, Sides<T> kink, Sides<T> smooth, Stopped<T> stopped) {
  const Vec<T> low = smooth.low + (value > 0 ? kink.high : kink.low);
  const Vec<T> high = smooth.high + (value < 0 ? kink.low : kink.high);
  return {stopped.low ? splat(-kInf<T>) : low, stopped.high ? splat(kInf<T>) : high, splat<T>(1)};
}

// Writes the prices that the later periods allow each trade. Returns the relative error.
template <class T>
Vec<T> price_ranges(int periods, const Slopes<T>* holding, const Slopes<T>* trading,
                    Sides<T>* ranges) {
  Sides<T> prices = {}, sizes = {};
  Vec<T> error = {};
  for (int t = periods; t-- > 0;) {
    const Slopes<T>&weight = holding[t], &trade = trading[t];
    const Vec<T> low = prices.low - weight.high, high = prices.high - weight.low;
    sizes = {sizes.low + weight.size, sizes.high + weight.size};
    error = larger((low - trade.high) / (sizes.low + trade.size), error);
    error = larger((trade.low - high) / (sizes.high + trade.size), error);
    ranges[t] = prices = {clip(low, trade.low, trade.high), clip(high, trade.low, trade.high)};
    sizes = {prices.low == low ? sizes.low : trade.size,
             prices.high == high ? sizes.high : trade.size};
  }
  return error;
}

// Writes prices that meet the conditions. Where there is a choice, each is the nearest to zero.
template <class T>
void least_prices(int periods, const Slopes<T>* holding, const Slopes<T>* trading, Vec<T>* prices) {
  Sides<T> ranges[kMostPeriods], allowed = {Vec<T>{}, Vec<T>{}};
  price_ranges(periods, holding, trading, ranges);
  for (int t = 0; t < periods; ++t) {
    prices[t] = clip(clip(Vec<T>{}, allowed.low, allowed.high), ranges[t].low, ranges[t].high);
    allowed = {prices[t] + holding[t].low, prices[t] + holding[t].high};
  }
}

}  // namespace factorqp
