// What earns a plan each status: the twin of solver/xla/plan_certificate.py, which explains it.
#pragma once

#include "plan/periods.h"
#include "solve/certificate.h"

namespace factorqp {

template <class T>
class PlanCertificate {
  using V = Vec<T>;
  using Limits = Thresholds<T>;
  static constexpr int W = kLanes<T>;

 public:
  SELDOM PlanCertificate(Periods<T>& periods, Chain<T>& chain)
      : gradient(periods.count * periods.set.k, 0),
        exposures(periods.count * periods.set.q),
        direction(periods.count * periods.set.q, periods.count * periods.set.m),
        proof(periods.count * periods.set.m, 0),
        periods_(periods),
        set_(periods.set),
        chain_(chain),
        one_(set_, periods.n),
        first_(periods.count, periods.n),
        second_(periods.count, periods.n),
        third_(periods.count, periods.n),
        prices_(set_.stride, 0),
        ray_(periods.count * set_.m) {}

  // `feasibility` sets these three.
  Buffer<T> gradient, exposures;
  Direction<T> direction;
  Buffer<T> proof;  // the last ray that proved a conflict

  T feasibility(const Table<T>& x, const T* z) {
    T residual = 0;
    for (int t = 0; t < periods_.count; ++t) {
      V held = {}, traded = {};
      for (Index i = 0; set_.m > set_.problem->linear && i < periods_.n; i += W) {
        held += magnitude(x.get(t, i));
        traded += magnitude(x.get(t, i) - periods_.before(x, t, i));
      }
      const auto used = caps_of(held, traded);
      const T* own = periods_.of_period(z, t);
      residual =
          worse(residual, one_.feasibility_of(x[t], used.data(), own, periods_.row_upper(t)));
      for (int j = 0; j < set_.k; ++j) gradient[periods_.place(t, j)] = one_.gradient[j];
      std::copy_n(one_.totals.at(), set_.q, exposures.at(t * set_.q));
      std::copy_n(one_.direction.rows.at(), set_.m, direction.rows.at(t * set_.m));
    }
    return residual;
  }

  T stationarity(const Table<T>& x, const T* z) {
    const Table<T>&scores = first_, &factor = second_, &priced = third_;
    const T* duals = z + periods_.count * set_.q;
    periods_.spread(z, scores);
    for (int t = 0; t < periods_.count; ++t) {
      const T* signed_prices = set_.matrix.prices(periods_.of_period(z, t));
      for (int j = 0; j < set_.q; ++j) prices_[j] = std::abs(signed_prices[j]);
      set_.matrix.template spread<true>(prices_, nullptr, factor[t]);
      set_.matrix.template spread<true>(nullptr, duals + t * set_.m, priced[t]);
    }
    const T floor = set_.scales.least_gradient;
    const V most_priced = splat(Limits::multiplier_cap * average_size(x, factor));

    V largest = {}, check = {};
    for (Index i = 0; i < periods_.n; i += W) {
      const Costs<T> costs = periods_.costs(i);
      Slopes<T> holding[kMostPeriods], trading[kMostPeriods];
      for (int t = 0; t < periods_.count; ++t) {
        const T leverage = periods_.price(duals, t, periods_.leverage);
        const T turnover = periods_.price(duals, t, periods_.turnover);
        const V v = x.get(t, i), trade = v - periods_.before(x, t, i);
        holding[t] = periods_.holding_slopes(costs, v, scores.get(t, i), duals, t, i);
        holding[t].size = weight_size(costs, v, t, i, factor) + (v < 0 ? costs.shorting : V{}) +
                          smaller(priced.get(t, i) + (leverage + turnover), most_priced) + floor;
        trading[t] = periods_.trading_slopes(costs, v, trade, duals, t);
        trading[t].size = trade_size(costs, v, trade);
        const V excess = magnitude(trade) - costs.max_trade;
        const Mask<T> too_large = excess > rounding_of<T>(v, trade, periods_.count);
        largest = too_large ? larger(largest, excess / magnitude(trade)) : largest;
        check += scores.get(t, i) * 0 + v * 0;
      }
      Sides<T> ranges[kMostPeriods];
      largest = larger(largest, price_ranges(periods_.count, holding, trading, ranges));
    }
    return greatest(largest) + total(check);
  }

  SELDOM bool proves_infeasible(const T* along) {
    const Problem<T>& p = *set_.problem;
    const int rows = periods_.count * p.m;
    auto weight = [&](int j) { return std::abs(along[j]) * set_.checks.row_size(j % p.m); };
    T heaviest = 0, kept = 0, margin = 0, noise = 0;
    for (int j = 0; j < rows; ++j) heaviest = larger(heaviest, weight(j));
    for (int j = 0; j < rows; ++j) {
      const T limit = along[j] > 0 ? periods_.row_upper(0)[j] : p.row_lower[j % p.m];
      const bool keep =
          std::isfinite(limit) && p.is_hard(j % p.m) && weight(j) > Limits::ray * heaviest;
      ray_[j] = keep ? along[j] : 0;
      if (!keep) continue;
      kept = larger(kept, weight(j));
      margin -= ray_[j] * limit;
      noise += std::abs(ray_[j] * limit);
    }
    if (!(kept > 0)) return false;
    const Table<T>&combined = first_, &gross = second_;
    for (int t = 0; t < periods_.count; ++t) {
      set_.matrix.spread(nullptr, ray_.at(t * p.m), combined[t]);
      set_.matrix.template spread<true>(nullptr, ray_.at(t * p.m), gross[t]);
    }

    V least = {}, sizes = {};
    for (Index i = 0; i < periods_.n; i += W) {
      const Costs<T> costs = periods_.costs(i);
      const V far = 16 * periods_.extent(i), inverse = far / (Limits::ray * kept);
      Link<T> links[kMostPeriods];
      V x[kMostPeriods];
      for (int t = 0; t < periods_.count; ++t) {
        const T leverage = periods_.price(ray_, t, periods_.leverage);
        const T turnover = periods_.price(ray_, t, periods_.turnover);
        const V score = combined.get(t, i);
        links[t] = {{(score - leverage) * inverse, (score + leverage) * inverse},
                    {-turnover * inverse, turnover * inverse},
                    V{},
                    larger(periods_.lower.get(t, i), -far),
                    smaller(periods_.upper.get(t, i), far)};
      }
      chain_.respond(links, costs.previous, costs.max_trade, x);
      for (int t = 0; t < periods_.count; ++t) {
        if (bits(magnitude(x[t]) >= far)) return false;
        const T turnover = periods_.price(ray_, t, periods_.turnover);
        const V caps = periods_.price(ray_, t, periods_.leverage) * magnitude(x[t]) +
                       turnover * magnitude(x[t] - (t ? x[t - 1] : costs.previous));
        least += combined.get(t, i) * x[t] + caps;
        sizes += (gross.get(t, i) + turnover) * magnitude(x[t]) + caps;
      }
    }
    noise += total(sizes) + periods_.count * kept * set_.scales.size;
    if (!(margin + total(least) > Limits::infeasible_margin * Limits::ray * noise)) return false;
    std::copy_n(ray_.at(), rows, proof.at());
    return true;
  }

  bool proves_unbounded(const Table<T>& x, const Table<T>& before) {
    const Table<T>& ray = first_;
    V profit = {}, sizes = {}, held[kMostPeriods] = {}, traded[kMostPeriods] = {};
    for (Index i = 0; i < periods_.n; i += W) {
      const Costs<T> costs = periods_.costs(i);
      const Mask<T> is_linear = (costs.diagonal + costs.quadratic == 0) & (costs.impact == 0);
      V last = {};
      for (int t = 0; t < periods_.count; ++t) {
        const V move = x.get(t, i) - before.get(t, i);
        const V end = move > 0 ? periods_.upper.get(t, i) : periods_.lower.get(t, i);
        const V step = is_linear & (magnitude(end) == kInf<T>) ? move : V{};
        const V trade = step - std::exchange(last, step), earned = periods_.gain.get(t, i) * step;
        const V paid = costs.linear_slope(trade, 0) * trade - costs.shorting * smaller(step, V{});
        ray.set(t, i, step);
        profit += earned - paid;
        sizes += magnitude(earned) + paid;
        held[t] += magnitude(step);
        traded[t] += magnitude(trade);
      }
    }
    constexpr T kMargin = Limits::unbounded_margin * Limits::unbounded_margin * Limits::ray;
    T net = total(profit) - kMargin * total(sizes);
    for (int t = 0; t < periods_.count && net > 0; ++t)
      net -= one_.fine_for(ray[t], caps_of(held[t], traded[t]).data(), periods_.row_upper(t));
    return net > 0;
  }

 private:
  // The totals for the caps that the problem has, in the order of their rows.
  std::array<T, 2> caps_of(V leverage, V turnover) const {
    return {total(periods_.leverage < 0 ? turnover : leverage), total(turnover)};
  }

  V weight_size(const Costs<T>& costs, V v, int t, Index i, const Table<T>& factor) const {
    return magnitude(periods_.gain.get(t, i)) + costs.diagonal * magnitude(v) + factor.get(t, i);
  }
  static V trade_size(const Costs<T>& costs, V v, V trade) {
    return costs.quadratic * (magnitude(v) + magnitude(trade)) +
           magnitude(costs.impact_slope(trade) + costs.linear_slope(trade, 0));
  }

  // The size of the terms of a slope, averaged over what is held and traded.
  T average_size(const Table<T>& x, const Table<T>& factor) const {
    V weighted = {}, amounts = {};
    for (Index i = 0; i < periods_.n; i += W) {
      const Costs<T> costs = periods_.costs(i);
      for (int t = 0; t < periods_.count; ++t) {
        const V v = x.get(t, i), trade = v - periods_.before(x, t, i);
        const V amount = magnitude(v) + magnitude(trade);
        weighted += amount * (weight_size(costs, v, t, i, factor) + trade_size(costs, v, trade));
        amounts += amount;
      }
    }
    return or_zero(total(weighted) / total(amounts)) + set_.scales.least_gradient +
           (set_.problem->penalties ? set_.scales.gain : 0);
  }

  Periods<T>& periods_;
  WorkingSet<T>& set_;
  Chain<T>& chain_;
  Certificate<T> one_;  // for one period at a time
  Table<T> first_, second_, third_;
  Buffer<T> prices_, ray_;
};

}  // namespace factorqp
