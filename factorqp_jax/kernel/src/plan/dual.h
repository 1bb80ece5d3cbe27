// The dual of a plan: the twin of solver/xla/plan_dual.py, which explains it. Its public methods
// are those of solve/dual.h.
#pragma once

#include "plan/certificate.h"
#include "plan/hessian.h"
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
        prices(periods.count, periods.n),
        certificate(periods, chain_),
        periods_(periods),
        chain_(periods.count),
        hessian_(periods),
        factor_(q, q + m),
        model_(kFields * periods.count, periods.n),
        next_(periods.count, periods.n),
        centre_(periods.count, periods.n),
        scores_(periods.count, periods.n),
        inverse_(periods.n),
        extent_(periods.n),
        duals_(m, 0) {}

  const int q, m;
  Table<T> weights, prices;  // first the start, and then the result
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
      V x[kMostPeriods];
      for (int t = 0; t < periods_.count; ++t) {
        links_[t] = link(t, i);
        x[t] = weights.get(t, i);
      }
      return find_springs(periods_.costs(i), x);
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
      find_springs(costs, x).move(forces, moves);
      for (int t = 0; t < count; ++t) curvature += forces[t] * moves[t] * load(inverse_.at(i));
    }
    if (keep) kept_ = alpha;
    return {total(slope), total(curvature)};
  }

  void accept() {
    weights.swap(next_);
    for (int t = 0; t < periods_.count; ++t) {
      for (Index i = 0; i < periods_.n; i += W) set_model(t, i, moved(t, i, kept_));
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
      inexact |= ((diagonal != costs.diagonal) | (costs.impact > 0)) & movable;
      V largest = {};
      for (int t = 0; t < periods_.count; ++t) {
        const V x = weights.get(t, i), price = prices.get(t, i);
        const V next = t + 1 < periods_.count ? prices.get(t + 1, i) : V{};
        const V slope = (scores_.get(t, i) - periods_.gain.get(t, i)) + (price - next) -
                        (diagonal - costs.diagonal) * x;
        const auto [linear, quadratic] = impact_tangent(costs, diagonal, t, i);
        const Sides<T> holding = costs.holding(leverage(t)), trading = costs.trading(turnover(t));
        set_model(t, i,
                  {{(slope + holding.low) * inverse, (slope + holding.high) * inverse},
                   {(trading.low + smaller(linear, V{}) - price) * inverse,
                    (trading.high + larger(linear, V{}) - price) * inverse},
                   (costs.quadratic + quadratic) * inverse,
                   V{},
                   V{}});
        centre_.set(t, i, x);
        largest = larger(largest, magnitude(price));
      }
      store(inverse_.at(i), inverse);
      store(extent_.at(i), periods_.extent(i) + 2 * largest * inverse);
      V x[kMostPeriods];
      respond(costs, i, 0, x);
      for (int t = 0; t < periods_.count; ++t) weights.set(t, i, x[t]);
    }
    return !bits(inexact);
  }

  T certify(const T* z, T reached) {
    find_prices();
    return worse(reached, certificate.stationarity(weights, z));
  }

  bool proves_unbounded() { return certificate.proves_unbounded(weights, centre_); }
  bool widen() { return periods_.set.widen(); }

  // Makes the start to trade nothing.
  void clear() {
    for (int t = 0; t < periods_.count; ++t) {
      for (Index i = 0; i < periods_.n; i += W) {
        const V previous = periods_.before(weights, 0, i);
        weights.set(t, i, clip(previous, periods_.lower.get(t, i), periods_.upper.get(t, i)));
        prices.set(t, i, V{});
      }
    }
  }

 private:
  static constexpr int kFields = 5;  // of a link, without its bounds

  // The caps' entries in the vector that `aim` was last given.
  T leverage(int t) const { return periods_.price(duals_, t, periods_.leverage); }
  T turnover(int t) const { return periods_.price(duals_, t, periods_.turnover); }

  Link<T> link(int t, Index i) const {
    auto get = [&](int field) { return model_.get(kFields * t + field, i); };
    return {{get(0), get(1)},
            {get(2), get(3)},
            get(4),
            periods_.lower.get(t, i),
            periods_.upper.get(t, i)};
  }
  void set_model(int t, Index i, const Link<T>& link) {
    int row = kFields * t;
    for (V v :
         {link.holding.low, link.holding.high, link.trading.low, link.trading.high, link.stiffness})
      model_.set(row++, i, v);
  }

  // A link after the share alpha of the step.
  Link<T> moved(int t, Index i, T alpha) const {
    Link<T> found = link(t, i);
    const V scale = alpha * load(inverse_.at(i)), score = scores_.get(t, i);
    found.holding.low += scale * (score - leverage(t));
    found.holding.high += scale * (score + leverage(t));
    found.trading.low -= scale * turnover(t);
    found.trading.high += scale * turnover(t);
    return found;
  }

  // Writes a vector of assets' weights, and leaves their links in links_.
  void respond(const Costs<T>& costs, Index i, T alpha, V* x) {
    V far = {};
    for (int t = 0; t < periods_.count; ++t) {
      links_[t] = moved(t, i, alpha);
      far =
          larger(far, larger(magnitude(links_[t].holding.low), magnitude(links_[t].holding.high)));
    }
    far = 2 * (far + load(extent_.at(i)));  // no best weight is further from zero
    for (int t = 0; t < periods_.count; ++t) {
      links_[t].lower = larger(links_[t].lower, -far);
      links_[t].upper = smaller(links_[t].upper, far);
    }
    chain_.respond(links_, costs.previous, costs.max_trade, x);
  }

  // The springs of links_ at the weights x.
  const Springs<T>& find_springs(const Costs<T>& costs, const V* x) {
    springs_.periods = 0;
    for (int t = 0; t < periods_.count; ++t) {
      const Link<T>& link = links_[t];
      const V trade = x[t] - (t ? x[t - 1] : costs.previous);
      const Stopped<T> capped = costs.at_max_trade(x[t], trade);
      const Mask<T> holds = (link.lower < x[t]) & (x[t] < link.upper) &
                            ((x[t] != 0) | (link.holding.low == link.holding.high));
      const Mask<T> moves =
          ((trade != 0) | (link.trading.low == link.trading.high)) & ~(capped.low | capped.high);
      const V compliance = 1 / larger(link.stiffness, splat(Limits::eps * Limits::eps));
      springs_.add(holds ? splat<T>(1) : V{}, moves ? compliance : V{});
    }
    return springs_;
  }

  // Brings `prices` up to date with the round's steps.
  void find_prices() {
    for (Index i = 0; i < periods_.n; i += W) {
      const Costs<T> costs = periods_.costs(i);
      const V inverse = load(inverse_.at(i)), one = splat<T>(1);
      Slopes<T> holding[kMostPeriods], trading[kMostPeriods];
      V changes[kMostPeriods];
      for (int t = 0; t < periods_.count; ++t) {
        const Link<T> own = link(t, i);
        const V x = weights.get(t, i), trade = x - periods_.before(weights, t, i);
        const V pull = own.stiffness * trade;
        holding[t] = slopes_at<T>(x, own.holding, {x, x}, periods_.at_bounds(x, t, i), one);
        trading[t] =
            slopes_at<T>(trade, own.trading, {pull, pull}, costs.at_max_trade(x, trade), one);
        changes[t] = -prices.get(t, i) * inverse;
      }
      nearest_prices(periods_.count, holding, trading, changes);
      for (int t = 0; t < periods_.count; ++t)
        prices.set(t, i, prices.get(t, i) + changes[t] / inverse);
    }
  }

  // A linear cost, signed by the side that it is on, and a quadratic one.
  struct Tangent {
    V linear, quadratic;
  };
  Tangent impact_tangent(const Costs<T>& costs, V diagonal, int t, Index i) const {
    if (periods_.set.curves.empty()) return {V{}, V{}};
    const V c = T(1.5) * costs.impact, trade = weights.get(t, i) - periods_.before(weights, t, i);
    const Sides<T> linear = costs.trading(turnover(t));
    V excess = prices.get(t, i) - costs.quadratic * trade;
    excess -= clip(excess, linear.low, linear.high);
    const V stiffness = diagonal + costs.quadratic, push = excess + stiffness * trade;
    V w = 2 * magnitude(push) * (c / (c + square_root(c * c + 4 * stiffness * magnitude(push))));
    w = smaller(c * square_root(costs.max_trade), w);
    const T typical = std::sqrt(periods_.set.scales.size / periods_.n);
    const Mask<T> trades = w > Limits::eps * c * typical;
    return {trades ? sign_of<T>(push) * w / 2 : V{}, trades ? c * (c / (2 * w)) : c / typical};
  }

  Periods<T>& periods_;
  Chain<T> chain_;
  PlanHessian<T> hessian_;
  HessianFactor<T> factor_;
  Table<T> model_;  // the fields of each link, at the present z
  Table<T> next_, centre_, scores_;
  Buffer<T> inverse_, extent_, duals_;
  const T* z_ = nullptr;  // the rounds' own
  T kept_ = 0;            // the length of the last attempt that was kept
  Link<T> links_[kMostPeriods];
  Springs<T> springs_;
};

}  // namespace factorqp
