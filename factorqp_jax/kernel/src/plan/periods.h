// A packed copy of a plan's data: the twin of solver/xla/periods.py and solver/plan/horizon.py.
//
// Here z has the θ of every period, and then the λ of every period.
#pragma once

#include "plan/prices.h"
#include "solve/working_set.h"

namespace factorqp {

// A number for each asset in each period.
template <class T>
class Table {
 public:
  SELDOM Table(int periods, Index n) : span_(padded<T>(n) + kLanes<T>), data_(periods * span_, 0) {}

  T* operator[](int t) const { return data_.at(t * span_); }
  Vec<T> get(int t, Index i) const { return load(data_.at(t * span_ + i)); }
  void set(int t, Index i, Vec<T> v) const { store(data_.at(t * span_ + i), v); }
  void swap(Table& other) { data_.swap(other.data_); }

 private:
  const Index span_;
  Buffer<T> data_;
};

// The costs of a vector of assets, without the caps' multipliers.
template <class T>
struct Costs {
  using V = Vec<T>;
  V previous, diagonal, shorting, selling, buying, quadratic, impact, max_trade;

  Sides<T> holding(T leverage) const { return {-shorting - leverage, splat(leverage)}; }
  Sides<T> trading(T turnover) const { return {-selling - turnover, buying + turnover}; }
  V linear_slope(V trade, T turnover) const {
    return trade > 0 ? buying + turnover : trade < 0 ? -selling - turnover : V{};
  }
  V impact_slope(V trade) const { return Impact<T>{impact, V{}}.slope(trade, V{}, V{}); }
};

template <class T>
class Periods {
  using V = Vec<T>;
  enum Row { kPrevious, kSpecific, kShorting, kSelling, kBuying, kQuadratic, kImpact, kMaxTrade };

 public:
  SELDOM Periods(const Problem<T>& p, int periods)
      : count(periods),
        n(p.n),
        leverage(p.kinks.size() == 2 && p.kinks[0].capped ? p.linear : -1),
        turnover(p.kinks.back().capped ? p.m - 1 : -1),
        set(p),
        gain(periods, n),
        lower(periods, n),
        upper(periods, n),
        costs_(kMaxTrade + 1, n),
        z_(set.stride, 0) {}

  const int count;
  const Index n;
  const int leverage, turnover;  // the rows of these caps, or -1
  WorkingSet<T> set;             // all the assets, with the matrix and the scales of one period
  Table<T> gain, lower, upper;

  // Follows `set.open`.
  void read(const Horizon<T>& horizon) {
    const Problem<T>& p = *set.problem;
    set.gather_all();
    set.sum_outside(nullptr);
    row_upper_ = horizon.row_upper;
    for (int t = 0; t < count; ++t) {
      std::copy_n(horizon.gain + t * n, n, gain[t]);
      std::copy_n(horizon.lower + t * n, n, lower[t]);
      std::copy_n(horizon.upper + t * n, n, upper[t]);
    }
    const Members all{nullptr, n};
    all.gather(p.kinks.back().at, costs_[kPrevious]);
    all.gather(p.kinks.back().below, costs_[kSelling]);
    all.gather(p.kinks.back().above, costs_[kBuying]);
    all.gather(Field<T>{p.specific_var, n}, costs_[kSpecific]);
    all.gather(Field<T>{p.ridge, n}, costs_[kQuadratic]);
    all.gather(Field<T>{horizon.max_trade, n}, costs_[kMaxTrade]);
    if (p.kinks.size() == 2) all.gather(p.kinks[0].below, costs_[kShorting]);
    if (!p.curves.empty()) all.gather(p.curves[0].fields[0], costs_[kImpact]);
  }

  Costs<T> costs(Index i) const {
    auto get = [&](Row row) { return costs_.get(row, i); };
    return {get(kPrevious), set.aversion * get(kSpecific),
            get(kShorting), get(kSelling),
            get(kBuying),   get(kQuadratic),
            get(kImpact),   get(kMaxTrade)};
  }

  // The weights from which period t trades.
  V before(const Table<T>& x, int t, Index i) const {
    return t ? x.get(t - 1, i) : costs_.get(kPrevious, i);
  }

  // The slopes of the Lagrangian in a weight and in its trade, given the weight's score and λ.
  Slopes<T> holding_slopes(const Costs<T>& costs, V x, V score, const T* duals, int t,
                           Index i) const {
    const V slope = score - gain.get(t, i) + costs.diagonal * x;
    const Stopped<T> stopped = {x <= lower.get(t, i), x >= upper.get(t, i)};
    return slopes_at<T>(x, costs.holding(price(duals, t, leverage)), {slope, slope}, stopped);
  }
  Slopes<T> trading_slopes(const Costs<T>& costs, V x, V trade, const T* duals, int t) const {
    Sides<T> smooth = {costs.quadratic * trade, costs.quadratic * trade};
    if (!set.curves
             .empty()) {  // this slope may be steep, so it is read on both sides of the rounding
      const V step = rounding_of<T>(x, trade, 2);
      smooth.low += costs.impact_slope(trade - step);
      smooth.high += costs.impact_slope(trade + step);
    }
    return slopes_at<T>(trade, costs.trading(price(duals, t, turnover)), smooth,
                        at_max_trade<T>(x, trade, costs.max_trade, count));
  }

  // A size for each asset that covers x₀ and the weights that its bounds force.
  V extent(Index i) const {
    V forced = {};
    for (int t = 0; t < count; ++t)
      forced = larger(forced, magnitude(clip(V{}, lower.get(t, i), upper.get(t, i))));
    return set.scales.size + magnitude(costs_.get(kPrevious, i)) + forced;
  }

  const T* row_upper(int t) const { return row_upper_ + t * set.m; }

  // Where entry j of period t's (θ, λ) is in z.
  int place(int t, int j) const {
    return j < set.q ? t * set.q + j : count * set.q + t * set.m + j - set.q;
  }
  // The multiplier of a cap that may be absent, given the λ of every period.
  T price(const T* duals, int t, int cap) const { return cap < 0 ? 0 : duals[t * set.m + cap]; }

  // Period t's (θ, λ). It holds until the next call.
  const T* of_period(const T* z, int t) {
    std::copy_n(z + place(t, 0), set.q, z_.at());
    std::copy_n(z + place(t, set.q), set.m, z_.at(set.q));
    return z_;
  }

  // Writes each weight's score, without the caps.
  void spread(const T* z, const Table<T>& scores) {
    for (int t = 0; t < count; ++t) set.matrix.scores(of_period(z, t), scores[t]);
  }

 private:
  Table<T> costs_;
  const T* row_upper_ = nullptr;
  Buffer<T> z_;
};

}  // namespace factorqp
