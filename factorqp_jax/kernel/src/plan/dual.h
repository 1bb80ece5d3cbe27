// The dual of a plan: the twin of solver/xla/plan_dual.py, which explains it. Its public methods
// are those of solve/dual.h.
#pragma once

#include "plan/certificate.h"
#include "plan/hessian.h"
#include "plan/impact.h"
#include "solve/line_search.h"

namespace factorqp {

template <class T>
class PlanDual {
  using V = Vec<T>;
  using Limits = Thresholds<T>;
  static constexpr int W = kLanes<T>;

 public:
  SELDOM explicit PlanDual(Periods<T>& periods)
      : q(periods.count * periods.set.q),
        m(periods.count * periods.set.m),
        weights(periods.count, periods.n),
        certificate(periods, chain_),
        periods_(periods),
        chain_(periods.count),
        hessian_(periods),
        factor_(q, q + m),
        slants_(4 * periods.count, periods.n),
        next_(periods.count, periods.n),
        centre_(periods.count, periods.n),
        scores_(periods.count, periods.n),
        inverse_(periods.n),
        extent_(periods.n),
        duals_(m, 0) {}

  static constexpr bool kAddsDamping = true;  // rows of different periods often nearly repeat

  const int q, m;
  Table<T> weights;  // first the start, and then the result
  PlanCertificate<T> certificate;

  // ---- For Newton's steps

  T feasibility(const T* z) { return certificate.feasibility(weights, z); }
  const T* gradient() const { return certificate.gradient; }
  Direction<T>& direction() { return certificate.direction; }
  HessianFactor<T>& factor() { return factor_; }
  T penalty(int j) const { return periods_.set.problem->penalty(j % periods_.set.m); }
  T typical_curvature(int j) const { return periods_.set.typical_curvature(j % periods_.set.m); }
  Index count() const { return periods_.count * periods_.n; }
  bool is_partial() const { return false; }

  void hessian(T* out) {
    auto springs_at = [this](Index i) -> const Springs<T>& {
      const Costs<T> costs = periods_.costs(i);
      V x[kMostPeriods];
      for (int t = 0; t < periods_.count; ++t) {
        links_[t] = link(t, i, costs.quadratic * load(inverse_.at(i)));
        x[t] = weights.get(t, i);
      }
      return find_springs(costs, i, x);
    };
    hessian_.write(springs_at, inverse_, weights, direction().rows, out);
  }

  void aim(const T* dz) {
    periods_.spread(dz, scores_);
    std::copy_n(dz + q, m, duals_.at());
  }

  Slope<T> attempt(T alpha, bool keep = true) {
    const int count = periods_.count;
    V slope = {}, curvature = {};
    for (Index i = 0; i < periods_.n; i += W) {
      const Costs<T> costs = periods_.costs(i);
      V x[kMostPeriods], forces[kMostPeriods], moves[kMostPeriods];
      respond(costs, i, alpha, x);
      for (int t = 0; t < count; ++t) {
        const V old = weights.get(t, i), score = scores_.get(t, i);
        const V trade = x[t] - (t ? x[t - 1] : costs.previous);
        const V old_trade = old - periods_.before(weights, t, i);
        slope += score * (old - x[t]) + leverage(t) * (magnitude(old) - magnitude(x[t])) +
                 turnover(t) * (magnitude(old_trade) - magnitude(trade));
        const V pull = turnover(t) * sign_of<T>(trade);
        forces[t] = score + leverage(t) * sign_of<T>(x[t]) + pull;
        if (t) forces[t - 1] -= pull;
        if (keep) next_.set(t, i, x[t]);
      }
      find_springs(costs, i, x).move(forces, moves);
      for (int t = 0; t < count; ++t) curvature += forces[t] * moves[t] * load(inverse_.at(i));
    }
    if (keep) kept_ = alpha;
    return {total(slope), total(curvature)};
  }

  void accept() {
    weights.swap(next_);
    for (int t = 0; t < periods_.count; ++t) {
      for (Index i = 0; i < periods_.n; i += W) {
        const Link<T> found = moved(t, i, kept_, V{});
        set_slants(t, i, found.holding, found.trading);
      }
    }
  }

  bool proves_infeasible(const T* ray) { return certificate.proves_infeasible(ray); }

  // ---- For the rounds

  void open(const T* z) { z_ = z; }

  bool centre(T proximal) {
    aim(z_);
    Mask<T> inexact = {};
    for (Index i = 0; i < periods_.n; i += W) {
      const Costs<T> costs = periods_.costs(i);
      const V diagonal = periods_.set.proximal_diagonal(i, costs.diagonal, proximal);
      const V inverse = 1 / diagonal;
      const Mask<T> movable = load(periods_.set.lower + i) < load(periods_.set.upper + i);
      inexact |= (diagonal != costs.diagonal) & movable;
      V prices[kMostPeriods + 1], x[kMostPeriods], largest = {};
      find_prices(costs, i, prices);
      for (int t = 0; t < periods_.count; ++t) {
        centre_.set(t, i, weights.get(t, i));
        const V slope = (scores_.get(t, i) - periods_.gain.get(t, i)) +
                        (prices[t] - prices[t + 1]) -
                        (diagonal - costs.diagonal) * weights.get(t, i);
        const Sides<T> holding = costs.holding(leverage(t)), trading = costs.trading(turnover(t));
        set_slants(t, i, {(slope + holding.low) * inverse, (slope + holding.high) * inverse},
                   {(trading.low - prices[t]) * inverse, (trading.high - prices[t]) * inverse});
        largest = larger(largest, magnitude(prices[t]));
      }
      store(inverse_.at(i), inverse);
      store(extent_.at(i), periods_.extent(i) + 2 * largest * inverse);
      respond(costs, i, 0, x);
      for (int t = 0; t < periods_.count; ++t) weights.set(t, i, x[t]);
    }
    return !bits(inexact);
  }

  T certify(const T* z, T reached) { return worse(reached, certificate.stationarity(weights, z)); }

  bool proves_unbounded() { return certificate.proves_unbounded(weights, centre_); }
  bool widen() { return periods_.set.widen(); }

  // Makes the start to trade nothing.
  void clear() {
    for (int t = 0; t < periods_.count; ++t) {
      for (Index i = 0; i < periods_.n; i += W) {
        const V previous = periods_.before(weights, 0, i);
        weights.set(t, i, clip(previous, periods_.lower.get(t, i), periods_.upper.get(t, i)));
      }
    }
  }

 private:
  bool has_impact() const { return !periods_.set.curves.empty(); }

  // The caps' entries in the vector that `aim` was last given.
  T leverage(int t) const { return periods_.price(duals_, t, periods_.leverage); }
  T turnover(int t) const { return periods_.price(duals_, t, periods_.turnover); }

  Link<T> link(int t, Index i, V stiffness) const {
    auto get = [&](int field) { return slants_.get(4 * t + field, i); };
    return {{get(0), get(1)},
            {get(2), get(3)},
            stiffness,
            periods_.lower.get(t, i),
            periods_.upper.get(t, i)};
  }
  void set_slants(int t, Index i, Sides<T> holding, Sides<T> trading) {
    int row = 4 * t;
    for (V v : {holding.low, holding.high, trading.low, trading.high}) slants_.set(row++, i, v);
  }

  // A link after the share alpha of the step.
  Link<T> moved(int t, Index i, T alpha, V stiffness) const {
    Link<T> found = link(t, i, stiffness);
    const V scale = alpha * load(inverse_.at(i)), score = scores_.get(t, i);
    found.holding.low += scale * (score - leverage(t));
    found.holding.high += scale * (score + leverage(t));
    found.trading.low -= scale * turnover(t);
    found.trading.high += scale * turnover(t);
    return found;
  }

  // Writes a vector of assets' weights, and leaves their links in links_.
  void respond(const Costs<T>& costs, Index i, T alpha, V* x) {
    const V inverse = load(inverse_.at(i));
    V far = {};
    for (int t = 0; t < periods_.count; ++t) {
      links_[t] = moved(t, i, alpha, costs.quadratic * inverse);
      far =
          larger(far, larger(magnitude(links_[t].holding.low), magnitude(links_[t].holding.high)));
    }
    far = 2 * (far + load(extent_.at(i)));  // no best weight is further from zero
    for (int t = 0; t < periods_.count; ++t) {
      links_[t].lower = larger(links_[t].lower, -far);
      links_[t].upper = smaller(links_[t].upper, far);
    }
    if (!has_impact()) return chain_.respond(links_, costs.previous, costs.max_trade, x);
    for (int t = 0; t < periods_.count; ++t) x[t] = weights.get(t, i);
    respond_with_impact(chain_, periods_.count, links_, T(1.5) * costs.impact * inverse,
                        costs.previous, costs.max_trade, periods_.set.scales.size / periods_.n, x);
  }

  // The springs of links_ at the weights x.
  const Springs<T>& find_springs(const Costs<T>& costs, Index i, const V* x) {
    springs_.periods = 0;
    for (int t = 0; t < periods_.count; ++t) {
      const V trade = x[t] - (t ? x[t - 1] : costs.previous);
      if (has_impact()) {
        const V curvature = T(0.75) * costs.impact / square_root(magnitude(trade));
        links_[t].stiffness += costs.impact > 0 ? curvature * load(inverse_.at(i)) : V{};
      }
      springs_.add(compliances_of(links_[t], x[t], trade, costs.max_trade, periods_.count));
    }
    return springs_;
  }

  // Writes the price of each trade at the present weights, and then a zero. `aim` must have had z.
  void find_prices(const Costs<T>& costs, Index i, V* prices) const {
    Slopes<T> holding[kMostPeriods], trading[kMostPeriods];
    for (int t = 0; t < periods_.count; ++t) {
      const V x = weights.get(t, i), trade = x - periods_.before(weights, t, i);
      holding[t] = periods_.holding_slopes(costs, x, scores_.get(t, i), duals_, t, i);
      trading[t] = periods_.trading_slopes(costs, x, trade, duals_, t);
    }
    least_prices(periods_.count, holding, trading, prices);
    prices[periods_.count] = V{};
  }

  Periods<T>& periods_;
  Chain<T> chain_;
  PlanHessian<T> hessian_;
  HessianFactor<T> factor_;
  Table<T> slants_;  // the four linear costs of each link, at the present z
  Table<T> next_, centre_, scores_;
  Buffer<T> inverse_, extent_, duals_;
  const T* z_ = nullptr;  // the rounds' own
  T kept_ = 0;            // the length of the last attempt that was kept
  Link<T> links_[kMostPeriods];
  Springs<T> springs_;
};

}  // namespace factorqp
