// Finds the variables outside the working set that want to move, and lists those that should join.
//
// A variable outside rests at a bound or, if the problem has costs, at zero. Its reduced cost is
// how fast the objective would rise if it moved. A violator is one whose reduced cost is negative.
#pragma once

#include "solve/working_set.h"

namespace factorqp {

template <class T>
class Pricing {
  static constexpr int W = kLanes<T>;

 public:
  SELDOM Pricing(WorkingSet<T>& set, Index n)
      : set_(set), n_(n), scores_(n, 0), reduced_(n), prices_(set.stride, 0) {}

  // Finds each reduced cost at z. `values` is where the variables rest, which `Place` first
  // chooses. Returns whether all the scores are finite.
  template <bool Place>
  bool price(const T* z, T* __restrict values) {
    const Problem<T>& p = *set_.problem;
    const Checks<T>& checks = set_.checks;
    const Stream<T> lower = checks.lower, upper = checks.upper;
    const Vec<T> inf = splat(kInf<T>);
    if (Place && rests_at_zero()) std::fill_n(values, n_, 0);
    bool finite;
    if (p.has_terms()) {
      const Kinks kinks(p, z + p.q + p.linear);
      finite = find_reduced_costs(z, [=](Index i, Vec<T> slope) {
        const Vec<T> rising = upper.from(i) > 0 ? slope + kinks.above(i) : inf;
        const Vec<T> falling = lower.from(i) < 0 ? kinks.below(i) - slope : inf;
        return smaller(rising, falling);
      });
    } else if (checks.plain()) {
      finite = find_reduced_costs(z, [](Index, Vec<T> slope) { return slope; });
    } else {
      const T aversion = set_.aversion, *specific = p.specific_var, *ridge = p.ridge;
      finite = find_reduced_costs(z, [=](Index i, Vec<T> slope) {
        const Vec<T> diagonal =
            aversion * load(specific + i) + (ridge ? load(ridge + i) : Vec<T>{});
        const Vec<T> low = lower.from(i), high = upper.from(i);
        // An infinite bound holds nothing. With a zero diagonal it gives NaN, which `larger` drops.
        const Vec<T> at_low = larger(slope + diagonal * low, -inf);
        const Vec<T> at_high = larger(-slope - diagonal * high, -inf);
        const auto is_low = Place ? at_low >= at_high : load(values + i) == low;
        if (Place) store(values + i, is_low ? low : high);
        return low == high ? inf : is_low ? at_low : at_high;
      });
    }
    for (Index i = 0; i < set_.count; ++i) {
      reduced_[set_.source[i]] = kInf<T>;
      values[set_.source[i]] = 0;
    }
    std::fill_n(reduced_.at(n_), W, kInf<T>);
    return finite;
  }

  // Whether every variable outside the set rests at zero.
  bool rests_at_zero() const { return set_.problem->has_terms() || set_.checks.plain(); }

  // The next three read what `price` found.
  T reduced_cost(Index i) const { return reduced_[i]; }

  Index count_within(T limit) const {
    Mask<T> count = {};
    const T* reduced = reduced_;
#pragma GCC unroll 8
    for (Index i = 0; i < n_; i += W) count -= load(reduced + i) <= limit;
    return total(count);
  }

  // Lists, after the set's own variables, about `wanted` with the least reduced costs, and always
  // the violators. Returns how many.
  Index list(Index wanted, Index violators) {
    const T limit = threshold(wanted, violators), *reduced = reduced_;
    return list_where<T>(n_, set_.source.at(set_.count),
                         [=](Index i) { return load(reduced + i) <= limit; });
  }

 private:
  // The slopes of the kinks' costs on each side of zero, with the multipliers of their caps.
  struct Kinks {
    Kinks(const Problem<T>& p, const T* caps) : count(p.kinks.size()), kinks(p.kinks.data()) {
      for (int c = 0; c < p.m - p.linear; ++c) price += caps[c];
    }
    Vec<T> above(Index i) const { return sum(&Kink<T>::above, i); }
    Vec<T> below(Index i) const { return sum(&Kink<T>::below, i); }
    Vec<T> sum(Field<T> Kink<T>::* side, Index i) const {
      Vec<T> slope = splat(price);
      for (int k = 0; k < count; ++k) {
        const Field<T>& field = kinks[k].*side;
        slope += field.size > 1 ? load(field.data + i) : splat(*field.data);
      }
      return slope;
    }

    int count;
    const Kink<T>* kinks;
    T price = 0;
  };

  // Stores reduced_cost(i, the slope at zero) for each vector of variables.
  template <class ReducedCost>
  __attribute__((always_inline)) bool find_reduced_costs(const T* z, ReducedCost reduced_cost) {
    const T dual = find_scores(z);
    const std::vector<int>& own = set_.matrix.layout.own;
    const Stream<T> gain = set_.checks.gain, row = set_.checks.row(own.empty() ? 0 : own[0]);
    T* __restrict scores = scores_, * __restrict reduced = reduced_;
    Vec<T> check = {}, largest = {};
    auto at = [&](Index i) __attribute__((always_inline)) {
      const Vec<T> slope = load(scores + i) + dual * row.from(i) - gain.from(i);
      const Vec<T> cost = reduced_cost(i, slope);
      store(reduced + i, cost);
      check += slope * 0;
      largest = cost < kInf<T> ? larger(cost, largest) : largest;
    };
    const Index n = n_;
    for (Index i = 0; i + W < n; i += W) at(i);
    at(n - W);
    largest_ = greatest(largest);
    return total(check) == 0;
  }

  // Finds Mᵢ·z for all the variables, without the caps. It also leaves out the first row that B
  // lacks, which is usually the budget, and returns that row's multiplier.
  T find_scores(const T* z) {
    const Layout<T>& layout = set_.matrix.layout;
    const T* coefficients = set_.matrix.coefficients(set_.matrix.prices(z), z + set_.q);
    for (int j = 0; j < layout.dense; j += W)
      store(prices_.at(j), head<T>(layout.dense - j, load(coefficients + j)));
    multiply_rows<T>(layout.loadings, layout.dense, n_, prices_, scores_);
    layout.slots.template add_product<false>(0, n_, coefficients, scores_);
    const T* duals = coefficients + layout.dense;
    for (size_t j = 1; j < layout.own.size(); ++j)
      add_exactly(duals[j], set_.problem->rows[layout.own[j]], n_, scores_.at());
    return layout.own.empty() ? 0 : duals[0];
  }

  // A reduced cost, not negative, that about `wanted` variables are within. `below` are within 0.
  T threshold(Index wanted, Index below) const {
    T low = 0, high = largest_;
    Index above = n_;
    if (below >= wanted) return low;
    for (int trial = 0; trial < 12 && wanted < above && above > wanted * 1.2; ++trial) {
      const T share = clip<T>(T(wanted - below) / (above - below), 0.1, 0.9),
              middle = low + share * (high - low);
      const Index count = count_within(middle);
      if (count >= wanted * 0.85) {
        high = middle;
        above = count;
      } else {
        low = middle;
        below = count;
      }
    }
    return high;
  }

  WorkingSet<T>& set_;
  const Index n_;
  Buffer<T> scores_, reduced_, prices_;
  T largest_ = 0;  // the largest finite reduced cost
};

}  // namespace factorqp
