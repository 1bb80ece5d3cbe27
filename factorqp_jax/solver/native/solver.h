// Solves one scenario by iterating on the few variables that matter and
// verifying on all.
//
// A sample of the variables gives a rough z. Those that z leaves free or nearly
// so become the working set, and the rest stay at a bound. After each solve on
// the set, any variable outside that wants to move joins it. The set only
// grows, so this ends, and it ends with the optimality conditions of the whole
// problem. A problem with terms, or a small one, is one working set.
#pragma once

#include "engine.h"
#include "newton.h"

namespace factorqp {

template <class T>
class Solver final : public Solving<T> {
  static constexpr int W = kLanes<T>;

 public:
  SELDOM explicit Solver(const Problem<T>& p)
      : set_(p),
        newton_(set_, p.n),
        scores_(p.n),
        margin_(p.n),
        saved_(set_.k),
        prices_(set_.stride, 0) {}

  Verdict<T> solve(const Problem<T>& p, const Control<T>& control, const Point<T>& out, T* proof,
                   T* const* parts, Field<T> next) override {
    const bool valid_cov = set_.open(p);
    set_.matrix.ahead() = Prefetch::of(next.data, next.size * sizeof(T) <= 1 << 18 ? next.size : 0);
    const bool whole = p.has_terms() || p.n < 2 * sample_size(p);
    if (whole && !control.fault) {
      std::iota(set_.source.at(), set_.source.at(p.n), 0);
      set_.gather(0, p.n);
      for (int j = p.linear; j < p.m; ++j)
        set_.checks.set_least(j, set_.stretches.beyond[j - p.linear]);
    }
    Verdict<T> verdict = control.fault ? Verdict<T>{} : set_.checks.check(p, control.tol);
    if (verdict.cause && !all_within(p.loadings, p.n * p.q)) verdict = {kBadLoadings};
    if (!valid_cov) verdict = {kBadFactorCov};
    if (control.fault) verdict = {control.fault};
    if (!verdict.cause) {
      verdict.cause = iterate(p, control, whole, out.values);
      verdict.iterations = newton_.iterations, verdict.work = newton_.work;
    }
    verdict.aversion = set_.aversion;
    for (int j = 0; j < p.m; ++j) proof[j] = j == verdict.row;
    if (verdict.cause == kConflict && !control.fault) newton_.certificate.sparse_proof(proof);
    for (int j = 0; parts && j < set_.stretches.count; ++j)
      std::copy_n(newton_.values.at(j * set_.stretches.span), p.n, parts[j]);
    if (has_no_answer(verdict.cause)) {
      const T nan = verdict.residual;
      std::fill_n(out.values, p.n, nan), std::fill_n(out.duals, p.m, nan);
      std::fill_n(out.exposures, p.q, nan), std::fill_n(out.prices, p.q, nan);
      return verdict;
    }
    const T* weights = newton_.certificate.weights;
    for (Index i = 0; i < set_.count; ++i) out.values[set_.source[i]] = weights[i];
    verdict.specific = set_.specific(weights);
    std::copy_n(newton_.certificate.totals.at(), p.q, out.exposures);
    std::copy_n(set_.matrix.prices(newton_.z), p.q, out.prices);
    std::copy_n(newton_.z.at(p.q), p.m, out.duals);
    verdict.residual = newton_.residual;
    return verdict;
  }

 private:
  static Index sample_size(const Problem<T>& p) {
    return std::max<Index>({8 * (p.q + p.m), p.n / (p.m == 1 ? 8 : 5), 32});
  }

  Cause iterate(const Problem<T>& p, const Control<T>& control, bool whole, T* values) {
    const int k = set_.k;
    T* z = newton_.z;
    const T first_level =
        p.m == 1 ? Thresholds<T>::first_proximal : Thresholds<T>::first_proximal_with_rows;
    newton_.iterations = newton_.work = 0;
    newton_.proximal = first_level;
    std::fill_n(z, k, 0);
    if (control.prices) warm_start(p, control);

    if (whole) {
      if (!all_within(set_.factor_vol.at(), p.n)) return kBadLoadings;
      set_.sum_outside(nullptr);
      // Apart, or this compiles to masked loads from a null pointer, which are very slow.
      std::fill_n(scores_.at(), set_.filled(), 0);
      if (control.values)
        std::transform(control.values, control.values + p.n, scores_.at(), or_zero<T>);
      set_.each_part([&](Index i, Index at) {
        store(newton_.values.at(at),
              clip(load(scores_.at(i)), set_.stretches.low(at), set_.stretches.high(at)));
      });
      return newton_.solve(control);
    }

    shared_ = control.like && control.like->loadings == p.loadings;
    bool cold = std::all_of(z, z + k, [](T x) { return x == 0; });
    Index eager;
    for (;; cold = true) {  // at most twice
      if (cold) std::fill_n(z, k, 0), estimate(p, sample_size(p), control.max_iter / 2);
      set_.count = 0;
      if (!cold && shared_) follow(*control.like);
      if (!price<true>(p, values)) return kBadLoadings;
      eager = count_within(p.n, 0);
      if (cold || !control.like) break;
      const Index expected = control.like->free.size(), found = set_.count + eager;
      const Index slack = set_.count ? 2 * sample_size(p) : k;
      if (larger(found, expected) <= 2 * smaller(found, expected) + slack) break;
    }
    // After `follow`, more variables want to move than will in the end.
    Index wanted = set_.count ? eager : eager * 3 / 2 + 4 * k;
    for (Index before = -1;; before = set_.count) {
      admit(p, wanted, eager, before < 0, values, control.values);
      if (set_.count == before) return kStalled;  // so there are at most n passes
      std::copy_n(z, k, saved_.at());
      const Cause cause = newton_.solve(control);
      if (cause == kFreeLunch || set_.count == p.n) return cause;
      const bool conflict = cause == kConflict;
      if (conflict) {
        // Variables outside may resolve the conflict. Go back, and take in many
        // more of them.
        std::copy_n(saved_.at(), k, z);
        newton_.proximal = first_level;
      }
      if (!price<false>(p, values)) return cause == kNone ? kStalled : cause;
      eager = count_within(p.n, -std::numeric_limits<T>::min());
      if (!(conflict ? count_within(p.n, std::numeric_limits<T>::max()) : eager)) return cause;
      wanted = conflict ? 3 * set_.count + k : 3 * eager + k / 2;
    }
  }

  void warm_start(const Problem<T>& p, const Control<T>& control) {
    set_.matrix.root.solve(control.prices, newton_.z);
    for (int j = 0; j < p.m; ++j) {
      const T dual = within(or_zero(control.duals[j]), p.penalty(j));
      newton_.z[p.q + j] = std::isfinite(dual > 0 ? p.row_upper[j] : p.row_lower[j]) ? dual : 0;
    }
  }

  // Solves roughly on evenly spread variables, each standing for its neighbours
  // too.
  void estimate(const Problem<T>& p, Index sample, int max_iter) {
    const double multiple = double(p.n) / sample;
    for (Index i = 0; i < sample; ++i) set_.source[i] = i * multiple;
    on_a_sample(sample, multiple, nullptr, p.m == 1 ? 0.2 : 0.1, std::min(max_iter, 6 + p.m / 3));
  }

  // The z of a like scenario ranks the variables badly. Two steps on those that it leaves free
  // rank them well, and they stay in the set.
  void follow(const Pattern<T>& like) {
    std::copy(like.free.begin(), like.free.end(), set_.source.at());
    on_a_sample(like.free.size(), 1, like.held.empty() ? nullptr : like.held.data(), 1e-3, 2);
  }

  void on_a_sample(Index sample, T multiple, const T* outside, T goal, int max_iter) {
    set_.gather(0, sample, multiple);
    set_.sum_outside(outside);
    for (Index i = 0; i < sample; ++i) newton_.values[i] = clip(T(0), set_.lower[i], set_.upper[i]);
    newton_.estimate(goal, max_iter);
    if (!all_within(newton_.z.at(), set_.k)) std::fill_n(newton_.z.at(), set_.k, 0);
  }

  // Finds how firmly z holds each variable outside the set at its bound: a
  // negative margin means that it wants to move. `Place` first chooses that
  // bound. Returns whether all is finite.
  template <bool Place>
  bool price(const Problem<T>& p, T* __restrict values) {
    T* __restrict scores = scores_, * __restrict margin = margin_;
    Layout<T>& layout = set_.matrix.layout;
    const T* coefficients =
        set_.matrix.coefficients(set_.matrix.prices(newton_.z), newton_.z.at(p.q));
    for (int j = 0; j < layout.dense; j += W)
      store(prices_.at(j), head<T>(layout.dense - j, load(coefficients + j)));
    Prefetch none, &ahead = Place ? none : set_.matrix.ahead();
    if (shared_) {
      Panels<T>& panels = layout.panels(p.n);
      panels.ahead = Prefetch::of(values, Place ? p.n : 0);  // which are written below
      panels.template multiply<false>(0, p.n, 0, layout.dense, prices_, scores);
    } else {
      multiply_rows<T>(layout.loadings, layout.dense, p.n, prices_, scores, ahead);
    }
    layout.slots.template add_product<false>(0, p.n, coefficients, scores);
    // The first row of its own, usually the budget, is added in the loop below.
    const std::vector<int>& own = layout.own;
    for (size_t j = 1; j < own.size(); ++j) {
      const T dual = coefficients[layout.dense + j], *__restrict row = p.rows[own[j]];
      if (dual == 0) continue;
      for (Index i = 0; i < p.n; ++i) scores[i] += dual * row[i];
    }
    const T aversion = set_.aversion, dual = own.empty() ? 0 : coefficients[layout.dense];
    const T *specific = p.specific_var, *ridge = p.ridge;
    const Checks<T>& checks = set_.checks;
    const Stream<T> gain = checks.gain, lower = checks.lower, upper = checks.upper,
                    row = checks.row(own.empty() ? 0 : own[0]);
    const Vec<T> inf = splat(kInf<T>);
    Vec<T> check = {}, largest = {};
    auto each_slope = [&, n = p.n](auto firmness) {
      auto at = [&](Index i) {
        const Vec<T> slope = load(scores + i) + dual * row.from(i) - gain.from(i);
        check += slope * 0, largest = larger(firmness(i, slope), largest);
      };
      for (Index i = 0; i + W < n; i += W) at(i);
      at(n - W);
    };
    if (checks.plain()) {
      if (Place) std::fill_n(values, p.n, 0);
      each_slope([=](Index i, Vec<T> slope) { return store(margin + i, slope), slope; });
    } else {
      each_slope([=](Index i, Vec<T> slope) {
        const Vec<T> diagonal =
            aversion * load(specific + i) + (ridge ? load(ridge + i) : Vec<T>{});
        const Vec<T> low = lower.from(i), high = upper.from(i);
        // An infinite bound holds nothing. With a zero diagonal it gives NaN,
        // which `larger` drops.
        const Vec<T> at_low = larger(slope + diagonal * low, -inf),
                     at_high = larger(-slope - diagonal * high, -inf);
        const auto is_low = Place ? at_low >= at_high : load(values + i) == low;
        if (Place) store(values + i, is_low ? low : high);
        const Vec<T> firmness = is_low ? at_low : at_high;
        store(margin + i, low == high ? inf : firmness);
        return firmness;
      });
    }
    firmest_ = greatest(largest), newton_.work += p.n;
    for (Index i = 0; i < set_.count; ++i)
      margin[set_.source[i]] = kInf<T>, values[set_.source[i]] = 0;
    std::fill_n(margin + p.n, W, kInf<T>);
    return total(check) == 0;
  }

  Index count_within(Index n, T limit) const {
    decltype(Vec<T>{} > 0) count = {};
    const T* margin = margin_;
#pragma GCC unroll 8
    for (Index i = 0; i < n; i += W) count -= load(margin + i) <= limit;
    return total(count);
  }

  // A margin, not negative, that about `wanted` variables are within, given how
  // many are below 0.
  T threshold(Index n, Index wanted, Index below) const {
    T low = 0, high = firmest_;
    Index above = n;
    if (below >= wanted) return low;
    for (int trial = 0; trial < 12 && wanted < above && above > wanted * 1.2; ++trial) {
      const T share = clip<T>(T(wanted - below) / (above - below), 0.1, 0.9),
              middle = low + share * (high - low);
      const Index count = count_within(n, middle);
      if (count >= wanted * 0.85)
        high = middle, above = count;
      else
        low = middle, below = count;
    }
    return high;
  }

  // Adds about `wanted` variables to the set, those that are held least firmly.
  void admit(const Problem<T>& p, Index wanted, Index eager, bool opening, T* values,
             const T* given) {
    const T limit = threshold(p.n, wanted, eager);
    const Index first = set_.count;
    const T* margin = margin_;
    const Index last = first + list_where<T>(p.n, set_.source.at(first),
                                             [=](Index i) { return load(margin + i) <= limit; });
    set_.gather(first, last);
    if (set_.checks.plain() && !given) {
      std::fill(newton_.values.at(first), newton_.values.at(last), 0);
      return set_.sum_outside(nullptr);
    }
    for (Index i = first; i < last; ++i) {
      const Index from = set_.source[i];
      // A free variable starts from zero, since its bound may be far away.
      const T guess = given ? given[from] : opening && margin[from] <= 0 ? 0 : values[from];
      newton_.values[i] = clip(or_zero(guess), set_.lower[i], set_.upper[i]);
      values[from] = 0;
    }
    set_.sum_outside(values);
  }

  WorkingSet<T> set_;
  Newton<T> newton_;
  Buffer<T> scores_, margin_, saved_, prices_;
  bool shared_ = false;  // whether the batch shares B
  T firmest_ = 0;        // no finite margin is larger
};

}  // namespace factorqp
