// The exact response of a vector of assets over H periods, and its derivative: the twin of
// solver/plan/chain.py, which explains both.
#pragma once

#include "algebra/simd.h"

namespace factorqp {

template <class T>
struct Sides {
  Vec<T> low, high;
};

// One period of a chain.
template <class T>
struct Link {
  Sides<T> holding, trading;
  Vec<T> stiffness, lower, upper;
};

// Whether a value is at its lower bound, and whether at its upper one.
template <class T>
struct Stopped {
  Mask<T> low, high;
};

template <class T>
inline Vec<T> sign_of(Vec<T> v) {
  return v > 0 ? splat<T>(1) : v < 0 ? splat<T>(-1) : Vec<T>{};
}

// A bound on the rounding error of a trade, or of a run of so many.
template <class T>
inline Vec<T> rounding_of(Vec<T> x, Vec<T> trade, int run) {
  return run * Thresholds<T>::weight_rounding * Thresholds<T>::eps *
         (magnitude(x) + magnitude(trade));
}

template <class T>
inline Stopped<T> at_max_trade(Vec<T> x, Vec<T> trade, Vec<T> max_trade, int periods) {
  const Vec<T> most = max_trade - rounding_of<T>(x, trade, periods);
  return {trade <= -most, trade >= most};
}

template <class T>
struct Compliances {
  Vec<T> holding, trading;
};

template <class T>
inline Compliances<T> compliances_of(const Link<T>& link, Vec<T> x, Vec<T> trade, Vec<T> max_trade,
                                     int periods) {
  const Stopped<T> capped = at_max_trade<T>(x, trade, max_trade, periods);
  const Mask<T> holds =
      (link.lower < x) & (x < link.upper) & ((x != 0) | (link.holding.low == link.holding.high));
  const Mask<T> moves =
      ((trade != 0) | (link.trading.low == link.trading.high)) & ~(capped.low | capped.high);
  const Vec<T> least = splat(Thresholds<T>::eps * Thresholds<T>::eps);
  return {holds ? splat<T>(1) : Vec<T>{}, moves ? 1 / larger(link.stiffness, least) : Vec<T>{}};
}

template <class T>
class Chain {
  using V = Vec<T>;
  static constexpr int W = kLanes<T>, kCorners = 8;

 public:
  SELDOM explicit Chain(int periods)
      : periods_(periods),
        room_(kCorners * periods + 1),
        storage_(W * room_ * (2 * periods + 2)),
        slopes_(reinterpret_cast<V*>(storage_.at())) {}

  // Writes the best weight of each period to x.
  __attribute__((noinline)) void respond(const Link<T>* links, V previous, V max_trade, V* x) {
    V least = previous, greatest = previous;
    for (int t = 0; t < periods_; ++t) {
      least = smaller(least, links[t].lower);
      greatest = larger(greatest, links[t].upper);
    }
    const V most = smaller(max_trade, 2 * (greatest - least));

    const bool is_capped = bits(max_trade < kInf<T>);
    int sizes[kMostPeriods], size = 1;
    slopes_[0] = before(periods_)[0] = V{};
    for (int t = periods_; t-- > 0;) {
      size = add_holding(before(t + 1), size, links[t], after(t));
      sizes[t] = size = add_trade(after(t), size, links[t], most, before(t));
    }
    for (int t = 0; t < periods_; ++t) {
      const V *from = before(t), *last = from + sizes[t];
      const Mask<T> stays = (last[-3] <= previous) & (previous <= last[-2]);
      V best = previous;
      if (bits(~stays)) {
        Bracket around{previous};
        for (int j = 0; j < sizes[t]; ++j) around.template see<false>(from[j], after(t)[j]);
        best = stays ? previous : around.value();
        best = previous >= last[-1] ? previous - most : best;
        best = previous <= last[-4] ? previous + most : best;
      }
      best = clip(best, links[t].lower, links[t].upper);
      if (is_capped) {
        // A run of the largest trades that should end at zero or a bound misses it by rounding.
        const V near = rounding_of<T>(best, best - previous, periods_) / 2;
        const Mask<T> is_largest = magnitude(best - previous) >= max_trade - near;
        const V lower = links[t].lower, upper = links[t].upper;
        V edge = clip(V{}, lower, upper);
        for (const V bound : {lower, upper})
          edge = magnitude(best - bound) < magnitude(best - edge) ? bound : edge;
        best = is_largest & (magnitude(best - edge) <= near) ? edge : best;
      }
      x[t] = previous = best;
    }
  }

 private:
  // The corners of a rising polyline on each side of a point.
  struct Bracket {
    V at;
    V k0 = splat(-kInf<T>), v0 = k0, k1 = -k0, v1 = k1;

    template <bool FromBelow>
    void see(V key, V value) {
      const Mask<T> left = FromBelow ? key < at : key <= at;
      const V inf = splat(kInf<T>);
      k0 = larger(left ? key : -inf, k0);
      v0 = larger(left ? value : -inf, v0);
      k1 = smaller(left ? inf : key, k1);
      v1 = smaller(left ? inf : value, v1);
    }

    V value() const {
      const V slope = (v1 - v0) / (k1 - k0);
      const V inside = at - k0 < k1 - at ? v0 + (at - k0) * slope : v1 + (at - k1) * slope;
      return k0 == -kInf<T> ? v1 : k1 == kInf<T> ? v0 : inside;
    }
  };

  // Reads a polyline at one point from above any jump there, and at another from below.
  static Sides<T> read(const V* keys, const V* values, int size, V from_above, V from_below) {
    Bracket first{from_above}, second{from_below};
    for (int j = 0; j < size; ++j) {
      first.template see<false>(keys[j], values[j]);
      second.template see<true>(keys[j], values[j]);
    }
    return {first.value(), second.value()};
  }

  // Returns the new number of corners. Those that are beyond the bounds in every lane are dropped.
  int add_holding(const V* later, int size, const Link<T>& link, V* weights) {
    V* const slopes = slopes_;
    const V lower = link.lower, upper = link.upper, zero = clip(V{}, lower, upper);
    const Sides<T> ends = read(later, slopes, size, lower, upper);
    const bool crosses_zero = bits((lower < 0) & (upper > 0));
    const Sides<T> at_zero = crosses_zero ? read(later, slopes, size, zero, zero) : ends;
    int kept = 0;
    auto add = [&](V weight, V slope, Mask<T> is_long) {
      weights[kept] = weight;
      slopes[kept++] = slope + (weight + (is_long ? link.holding.high : link.holding.low));
    };
    auto add_plain = [&](V weight, V slope) { add(weight, slope, (weight > 0) | (lower >= 0)); };
    for (int j = 0; j < size; ++j) {
      if (bits((later[j] > lower) & (later[j] < upper)))
        add_plain(clip(later[j], lower, upper), clip(slopes[j], ends.low, ends.high));
    }
    add_plain(lower, ends.low);
    add_plain(upper, ends.high);
    if (crosses_zero) {
      add(zero, at_zero.high, Mask<T>{});
      add(zero, at_zero.low, ~Mask<T>{});
    }
    return kept;
  }

  int add_trade(V* weights, int size, const Link<T>& link, V most, V* from) {
    V* const slopes = slopes_;
    const V buying = -link.trading.high, selling = -link.trading.low;
    const V span = link.stiffness * most, compliance = 1 / link.stiffness;
    const Sides<T> inner = read(slopes, weights, size, buying, selling);
    const Sides<T> outer = read(slopes, weights, size, buying - span, selling + span);
    for (int j = 0; j < size; ++j) {
      const V excess = clip(slopes[j], buying, selling) - slopes[j];
      from[j] = weights[j] - clip(excess == 0 ? V{} : excess * compliance, -most, most);
    }
    auto add = [&](V weight, V slope, V trade) {
      weights[size] = weight;
      slopes[size] = slope;
      from[size++] = weight - trade;
    };
    add(outer.low, buying - span, most);
    add(inner.low, buying, V{});
    add(inner.high, selling, V{});
    add(outer.high, selling + span, -most);
    return size;
  }

  // The policy of period t: from each weight `before`, the best is the one `after`.
  V* before(int t) const { return slopes_ + room_ * (2 * t + 1); }
  V* after(int t) const { return slopes_ + room_ * (2 * t + 2); }

  const int periods_, room_;
  Buffer<T> storage_;
  V* const slopes_;
};

template <class T>
struct Springs {
  using V = Vec<T>;
  int periods = 0;
  V compliance[kMostPeriods], forward[kMostPeriods], backward[kMostPeriods];

  // Adds a period, given the compliances of its weight and of its trade.
  void add(Compliances<T> own) {
    const auto [holding, trading] = own;
    const int t = periods++;
    const V left = t ? compliance[t - 1] + trading : trading;
    forward[t] = holding > 0 ? holding / (left + holding) : V{};
    compliance[t] = left * forward[t];
    backward[t] = V{};
    if (t) backward[t - 1] = left > 0 ? compliance[t - 1] / left : V{};
  }

  // Writes how far the weights move under these forces.
  void move(const V* forces, V* moves) const {
    V neighbour = {};
    for (int t = 0; t < periods; ++t)
      moves[t] = neighbour = compliance[t] * forces[t] + forward[t] * neighbour;
    for (int t = periods - 1; t-- > 0;)
      moves[t] = neighbour = (1 - backward[t]) * moves[t] + backward[t] * neighbour;
  }
};

}  // namespace factorqp
