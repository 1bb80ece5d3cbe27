// Solves one scenario by iterating on the few variables that matter and
// verifying on all.
//
// A sample of the variables gives a rough z. Those that z leaves free or nearly
// so become the working set, and the rest stay at a bound. After each solve on
// the set, any variable outside that wants to move joins it. The set only
// grows, so this ends, and it ends with the optimality conditions of the whole
// problem. A problem with terms, or a small one, is one working set.
#pragma once

#include "ffi/routines.h"
#include "solve/newton.h"
#include "solve/pricing.h"

namespace factorqp {

template <class T>
class Solver final : public Solving<T> {
  static constexpr int W = kLanes<T>;

 public:
  SELDOM explicit Solver(const Problem<T>& p)
      : set_(p), newton_(set_, p.n), pricing_(set_, p.n), given_(p.n), saved_(set_.k) {}

  Verdict<T> solve(const Problem<T>& p, const Control<T>& control, const Point<T>& out, T* proof,
                   T* const* parts, const Upcoming<T>& next) override {
    const bool valid_cov = set_.open(p);
    set_.matrix.ahead() = Prefetch(next);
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
      std::fill_n(given_.at(), set_.filled(), 0);
      if (control.values)
        std::transform(control.values, control.values + p.n, given_.at(), or_zero<T>);
      set_.each_part([&](Index i, Index at) {
        store(newton_.values.at(at),
              clip(load(given_.at(i)), set_.stretches.low(at), set_.stretches.high(at)));
      });
      return newton_.solve(control);
    }

    const bool shared = control.like && control.like->loadings == p.loadings;
    bool cold = std::all_of(z, z + k, [](T x) { return x == 0; }), screened;
    Index eager;
    for (;; cold = true) {  // at most twice
      if (cold) std::fill_n(z, k, 0), estimate(p, sample_size(p), control.max_iter / 2);
      set_.count = 0;
      if (!cold && shared) follow(*control.like);
      screened = !cold && shared && control.like->held.empty() && set_.checks.lower.is(0);
      newton_.work += p.n;
      if (!screened && !pricing_.template price<true>(z, values)) return kBadLoadings;
      eager = screened ? pricing_.screen(z) : pricing_.count_within(0);
      if (cold || !control.like) break;
      const Index expected = shared ? control.like->set.size() : control.like->free,
                  found = set_.count + eager;
      const Index slack = set_.count ? 2 * sample_size(p) : k;
      if (larger(found, expected) <= 2 * smaller(found, expected) + slack) break;
    }
    if (screened) std::fill_n(values, p.n, 0);
    T* const outside = screened || set_.checks.plain() ? nullptr : values;
    // After `follow`, more variables want to move than will in the end.
    Index listed =
        screened ? eager : pricing_.list(set_.count ? eager : eager * 3 / 2 + 4 * k, eager);
    for (bool opening = true; opening || listed; opening = false) {  // at most n passes
      admit(listed, opening, outside, control.values);
      std::copy_n(z, k, saved_.at());
      const Cause cause = newton_.solve(control);
      if (cause == kFreeLunch || set_.count == p.n) return cause;
      newton_.work += p.n;
      const bool conflict = cause == kConflict;
      if (conflict) {
        // Variables outside may resolve the conflict. Go back, and take in many
        // more of them.
        std::copy_n(saved_.at(), k, z);
        newton_.proximal = first_level;
      } else if (screened) {
        if (!(listed = pricing_.screen(z))) return cause;
        continue;
      }
      if (!pricing_.template price<false>(z, values)) return cause == kNone ? kStalled : cause;
      eager = pricing_.count_within(-std::numeric_limits<T>::min());
      if (!(conflict ? pricing_.count_within(std::numeric_limits<T>::max()) : eager)) return cause;
      listed = pricing_.list(conflict ? 3 * set_.count + k : 3 * eager + k / 2, eager);
      screened = false;
    }
    return kStalled;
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
    std::copy(like.set.begin(), like.set.end(), set_.source.at());
    on_a_sample(like.set.size(), 1, like.held.empty() ? nullptr : like.held.data(), 1e-3, 2);
  }

  void on_a_sample(Index sample, T multiple, const T* outside, T goal, int max_iter) {
    set_.gather(0, sample, multiple);
    set_.sum_outside(outside);
    for (Index i = 0; i < sample; ++i) newton_.values[i] = clip(T(0), set_.lower[i], set_.upper[i]);
    newton_.estimate(goal, max_iter);
    if (!all_within(newton_.z.at(), set_.k)) std::fill_n(newton_.z.at(), set_.k, 0);
  }

  // Adds the variables that pricing has listed. `values` is null if all outside are at zero.
  void admit(Index listed, bool opening, T* values, const T* given) {
    const Index first = set_.count, last = first + listed;
    set_.gather(first, last);
    if (!values && !given) {
      std::fill(newton_.values.at(first), newton_.values.at(last), 0);
      return set_.sum_outside(nullptr);
    }
    for (Index i = first; i < last; ++i) {
      const Index from = set_.source[i];
      // A free variable starts from zero, since its bound may be far away.
      const T guess = given                                   ? given[from]
                      : opening && pricing_.margin(from) <= 0 ? 0
                                                              : values[from];
      newton_.values[i] = clip(or_zero(guess), set_.lower[i], set_.upper[i]);
      if (values) values[from] = 0;
    }
    set_.sum_outside(values);
  }

  WorkingSet<T> set_;
  Newton<T> newton_;
  Pricing<T> pricing_;
  Buffer<T> given_, saved_;
};

}  // namespace factorqp
