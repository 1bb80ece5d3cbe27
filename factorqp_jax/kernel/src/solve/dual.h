// The dual of a one-period problem on a working set: the twin of solver/xla/dual.py.
//
// The public methods are all that newton.h and rounds.h know of the assets and their costs.
#pragma once

#include "solve/certificate.h"
#include "solve/line_search.h"

namespace factorqp {

template <class T>
class Dual {
  static constexpr int W = kLanes<T>;
  using Limits = Thresholds<T>;

 public:
  SELDOM Dual(WorkingSet<T>& set, Index n)
      : q(set.q),
        m(set.m),
        values(room(set)),
        certificate(set, n),
        set_(set),
        inverse_(n),
        unclipped_(room(set)),
        next_unclipped_(room(set)),
        next_values_(room(set)),
        centre_(room(set)),
        slope_(room(set)),
        weights_(room(set)),
        scores_(n),
        spare_(room(set)),
        cross_(2 * set.stride + 2 * W, 0) {}

  // Whether the rows' damping is added to their pivots, or is only a floor under them.
  static constexpr bool kAddsDamping = false;

  const int q, m;    // the lengths of θ and of λ
  Buffer<T> values;  // the parts of the weights: first the start, and then the result
  Certificate<T> certificate;

  // ---- For Newton's steps

  // The relative error of z. It also sets the gradient, and the rows of `direction`.
  T feasibility(const T* z) { return certificate.feasibility(values, z); }
  const T* gradient() const { return certificate.gradient; }
  Direction<T>& direction() { return certificate.direction; }
  HessianFactor<T>& factor() { return set_.factor; }
  T penalty(int j) const { return set_.problem->penalty(j); }

  T typical_curvature(int j) const { return set_.typical_curvature(j); }

  // How many variables a step reads, and whether the problem has others.
  Index count() const { return set_.count; }
  bool is_partial() const { return set_.count < set_.problem->n; }

  // Writes the upper triangle of the Hessian, less the identity. Slack caps are left as zeros.
  void hessian(T* out) {
    const Segments<T>& segments = set_.segments;
    if (segments.count == 1) return set_.matrix.hessian(weights_, out);
    const auto [all, beside] = segments.weigh(set_.count, weights_, spare_);
    set_.matrix.hessian(spare_, out);
    const int first = q + set_.problem->linear;
    for (int c = first; c < set_.k; ++c) {
      for (int j = 0; j <= c; ++j) out[j * set_.stride + c] = j == c ? all : 0;
      if (!certificate.direction.rows[c - q].moves) continue;
      T *totals = cross_, *whitened = cross_.at(set_.stride + W);
      set_.matrix.totals(spare_.at((c - first + 1) * segments.span), totals);
      set_.matrix.cholesky.transposed_times(totals, whitened);
      for (int j = 0; j < first; ++j) out[j * set_.stride + c] = j < q ? whitened[j] : totals[j];
      if (c > first) out[first * set_.stride + c] = beside;
    }
  }

  // Turns to the step dz, for the attempts that follow.
  void aim(const T* dz) {
    set_.matrix.scores(dz, scores_);
    std::copy(dz + q + set_.problem->linear, dz + q + m, cap_step_);
  }

  // Finds the parts and their weights in the Hessian at the share alpha of the step. Returns what
  // the assets add to the dual's slope and curvature there. Unless `keep`, it stores nothing.
  __attribute__((noinline)) Slope<T> attempt(T alpha, bool keep = true) {
    const T *inverse = inverse_, *unclipped = unclipped_, *parts = values;
    const T *lows = set_.segments.edges, *highs = lows + set_.segments.span;
    T *new_unclipped = next_unclipped_, *new_parts = next_values_, *weights = weights_;
    Vec<T> slope = {}, curvature = {};
    auto respond = [&](auto root) __attribute__((always_inline)) {
      return
          [=, &slope, &curvature](Index i, Index at, Vec<T> score) __attribute__((always_inline)) {
            const Vec<T> scale = load(inverse + i), low = load(lows + at), high = load(highs + at);
            const Vec<T> moved = load(unclipped + at) - alpha * (score * scale);
            const Response<T> found = root(i, moved, scale, low, high);
            const Vec<T> v = clip(found.value, low, high);
            const Vec<T> weight = (v == found.value) & (low < high) ? found.rate : Vec<T>{};
            slope += score * (load(parts + at) - v);
            curvature += score * weight * score;
            if (!keep) return;
            store(new_unclipped + at, moved);
            store(new_parts + at, v);
            store(weights + at, weight);
          };
    };
    auto straight = [](Index, Vec<T> moved, Vec<T> scale, Vec<T>, Vec<T>) {
      return Response<T>{moved, scale};
    };
    auto curved = [this](Index i, Vec<T> moved, Vec<T> scale, Vec<T> low, Vec<T> high) {
      const Response<T> found = set_.curves.root(i, moved, scale, low, high);
      return Response<T>{found.value, found.rate * scale};
    };
    const T* caps = cap_step_;
    if (set_.curves.empty())
      set_.segments.each_score(set_.count, scores_, caps, respond(straight));
    else
      set_.segments.each_score(set_.count, scores_, caps, respond(curved));
    return {total(slope), total(curvature)};
  }

  // Moves to where the last attempt that was kept led.
  void accept() {
    unclipped_.swap(next_unclipped_);
    values.swap(next_values_);
  }

  bool proves_infeasible(const T* ray) { return certificate.proves_infeasible(ray); }

  // ---- For the rounds

  // Reads the Lagrangian's gradient at z. `centre` needs it, and `certify` leaves it up to date.
  void open(const T* z) {
    set_.matrix.scores(z, scores_);
    const T* caps = z + q + set_.problem->linear;
    set_.segments.each_score(set_.count, scores_, caps, [&](Index i, Index at, Vec<T> score) {
      const Vec<T> v = head<T>(set_.count - i, load(values.at(at)));
      store(values.at(at), v);
      store(slope_.at(at),
            (score - load(set_.segments.gains.at(at))) + load(set_.diagonal.at(i)) * v);
    });
  }

  // Centres a proximal term of this level on the values. Returns whether no variable needs it.
  bool centre(T proximal) {
    Mask<T> raised = {};
    for (Index i = 0; i < set_.count; i += W) {
      const Vec<T> width = load(set_.upper + i) - load(set_.lower + i);
      const Vec<T> own = load(set_.diagonal.at(i));
      const Vec<T> diagonal = set_.proximal_diagonal(i, own, proximal), inverse = 1 / diagonal;
      raised |= (diagonal != own) & (width > 0);
      store(inverse_.at(i), width > 0 ? inverse : Vec<T>{});
      store(scores_.at(i), Vec<T>{});
    }
    set_.each_part([&](Index i, Index at) {
      const Vec<T> v = load(values.at(at));
      store(centre_.at(at), v);
      store(unclipped_.at(at), v - load(slope_.at(at)) * load(inverse_.at(i)));
    });
    std::fill_n(cap_step_, 2, 0);
    attempt(0);
    accept();
    return !total(raised);
  }

  // The optimality residual of the values and z, whose `feasibility` was `reached`.
  T certify(const T* z, T reached) {
    if (snap()) reached = feasibility(z);
    open(z);
    return worse(reached, certificate.stationarity(values, z, slope_, near_));
  }

  bool proves_unbounded() { return certificate.proves_unbounded(values, centre_); }

  // Turns to the wide scales. Returns whether that changes them.
  bool widen() { return set_.widen(); }

  // Puts each value as near to zero as it can be.
  void clear() {
    set_.each_part([&](Index, Index at) {
      store(values.at(at), clip(Vec<T>{}, set_.segments.low(at), set_.segments.high(at)));
    });
  }

 private:
  static Index room(const WorkingSet<T>& set) { return set.segments.count * set.segments.span; }

  // Puts parts that are within rounding of an edge on it, unless that would
  // move their gradient by more than its own rounding. Returns whether any
  // moved.
  bool snap() {
    Vec<T> largest = splat(set_.outside.largest), steepest = {}, moved = {};
    set_.each_part([&](Index i, Index at) {
      const Vec<T> size = magnitude(load(values.at(at)));
      largest = larger(largest, size);
      steepest = larger(steepest, load(set_.diagonal.at(i)) * size);
    });
    near_ = Limits::snap * greatest(largest);
    const T gentle =
        Limits::snap * (greatest(steepest) + set_.scales.gain + set_.scales.least_gradient);
    const T* influence = find_influence();
    set_.each_part([&](Index i, Index at) {
      const Vec<T> v = load(values.at(at)), low = set_.segments.low(at),
                   high = set_.segments.high(at);
      const Vec<T> edge = v - low <= high - v ? low : high, gap = magnitude(v - edge);
      const auto close = (gap <= near_) & (load(set_.diagonal.at(i)) * gap <= gentle) &
                         (load(influence + i) <= Limits::snap_influence) &
                         ~set_.curves.repels(i, edge);
      moved += close ? gap : Vec<T>{};
      store(values.at(at), close ? edge : v);
    });
    return total(moved) > 0;
  }

  // How large each variable's loadings or coefficients are, as a multiple of the typical ones.
  const T* find_influence() {
    const int linear = set_.problem->linear;
    T *influence = scores_, *shares = cross_;
    for (int j = 0; j < set_.m; ++j) shares[j] = or_zero(1 / (set_.checks.row_size(j) * linear));
    set_.matrix.template spread<true>(nullptr, shares, influence);
    const T share = or_zero(1 / std::sqrt(set_.scales.variance));
    for (Index i = 0; i < set_.count; i += W)
      store(influence + i, larger(load(influence + i), share * load(set_.factor_vol.at(i))));
    return influence;
  }

  WorkingSet<T>& set_;
  Buffer<T> inverse_;  // 1 over the diagonal, with the proximal term
  // Each part before it is clipped to its segment. Steps update it by increments, so that a small
  // diagonal does not magnify the rounding error of Mᵀz.
  Buffer<T> unclipped_, next_unclipped_;
  Buffer<T> next_values_, centre_, slope_, weights_, scores_, spare_, cross_;
  T cap_step_[2] = {};  // the step of the caps' multipliers
  T near_ = 0;          // how far `snap` may have moved a part
};

}  // namespace factorqp
