// The safeguarded Newton iteration on a working set, and its rounds: the twin of solver/xla/newton.py
// and solver/xla/solver.py, which explain it.
#pragma once

#include "solve/certificate.h"
#include "solve/line_search.h"
#include "solve/risk_target.h"

namespace factorqp {

template <class T>
class Newton {
  static constexpr int W = kLanes<T>;
  using Limits = Thresholds<T>;
  static constexpr int kMaxRounds = 4096;  // more than any residual can be halved

 public:
  SELDOM Newton(WorkingSet<T>& set, Index n)
      : values(room(set)),
        z(set.k, 0),
        certificate(set, n),
        set_(set),
        inverse_(n),
        position_(room(set)),
        next_position_(room(set)),
        next_values_(room(set)),
        centre_(room(set)),
        slope_(room(set)),
        weights_(room(set)),
        scores_(n),
        spare_(room(set)),
        cross_(2 * set.stride + 2 * W, 0),
        dz_(set.k, 0) {}

  // The start, and then the result. The values are those of the parts.
  Buffer<T> values, z;
  int iterations = 0;
  Index work = 0;  // see Verdict
  T proximal = 0, residual = 0;
  Certificate<T> certificate;

  // Iterates to a loose goal and certifies nothing: enough to guess which
  // variables matter.
  void estimate(T goal, int max_iter) {
    for (bool last = false; !last && iterations < max_iter;
         proximal *= last ? 1 : Limits::proximal_decay) {
      find_slope();
      last = begin_round() || proximal < T(1e-3);
      minimise(goal, goal, max_iter, false);
      last |= infeasible_;
    }
  }

  Cause solve(const Control<T>& control) {
    const T tol = control.tol;
    const int max_iter = control.max_iter;
    RiskTarget<T> target(control.variance, tol);
    bool seeking = control.variance > 0;
    const T aim = larger(tol * Limits::polish, Limits::eps);
    T best = residual = kInf<T>;
    find_slope();
    for (int idle = 0, round = 0; round < kMaxRounds; ++round) {
      if (round) proximal = larger(proximal * Limits::proximal_decay, Limits::least_proximal);
      const bool exact = begin_round();
      T goal = exact ? aim
                     : larger(aim, smaller(Limits::goal_by_level * proximal,
                                           Limits::goal_by_residual * residual));
      if (seeking && exact) goal = larger(goal, target.accuracy());
      const T reached = minimise(goal, tol, max_iter, idle > 0);
      // Without a proximal term, the variance is known before the certificate.
      if (seeking && exact && reached <= larger(goal, tol)) {
        seeking = aim_at(target, reached);
        if (!seeking && reached > aim) find_slope();
        if (seeking || reached > aim) continue;
      }
      residual = snap() ? certificate.feasibility(values, z) : reached;
      find_slope();
      residual = worse(residual, certificate.stationarity(values, z, slope_, near_));

      const bool progress = residual < Limits::progress * best,
                 lowest = exact || proximal <= Limits::least_proximal;
      if (progress) best = residual;
      idle = progress || !lowest ? 0 : idle + 1;
      const bool spent = iterations >= max_iter;
      if (residual <= tol) {
        if (!(exact || residual <= aim || idle || spent)) continue;
        if (!seeking || !aim_at(target, 0)) return kNone;
        best = kInf<T>, idle = 0;
      } else if (infeasible_) {
        return kConflict;
      } else if (reached <= larger(goal, tol) && certificate.proves_unbounded(values, centre_)) {
        return kFreeLunch;
      } else if (spent) {
        return kOutOfIterations;
      } else if (idle >= Limits::idle_rounds || std::isnan(residual)) {
        if (is_close(residual, tol) || !set_.widen()) break;
        begin_again();
        best = residual = kInf<T>;
        idle = 0;
      }
    }
    return kStalled;
  }

 private:
  static Index room(const WorkingSet<T>& set) { return set.stretches.count * set.stretches.span; }

  // Whether it is rounding, if anything, that keeps steps from gaining.
  static bool is_close(T residual, T tol) {
    return residual <= larger(tol, std::sqrt(Limits::eps));
  }

  SELDOM void begin_again() {
    proximal = Limits::first_proximal_with_rows;
    std::fill_n(z.at(), set_.k, 0);
    set_.each_part([&](Index, Index at) {
      store(values.at(at), clip(Vec<T>{}, set_.stretches.low(at), set_.stretches.high(at)));
    });
    find_slope();
  }

  // Works out the positions, the parts and their weights in the Hessian at the share alpha of the
  // step dz_, and returns what they add to the slope and the curvature along it. Without `keep`,
  // the attempt before stands.
  __attribute__((noinline)) Slope<T> attempt(T alpha, bool keep = true) {
    const T *inverse = inverse_, *positions = position_, *parts = values;
    const T *lows = set_.stretches.edges, *highs = lows + set_.stretches.span;
    T *new_positions = next_position_, *new_parts = next_values_, *weights = weights_;
    Vec<T> slope = {}, curvature = {};
    auto respond = [&](auto root) __attribute__((always_inline)) {
      return [=, &slope, &curvature](Index i, Index at,
                                     Vec<T> score) __attribute__((always_inline)) {
        const Vec<T> scale = load(inverse + i), low = load(lows + at), high = load(highs + at);
        const Vec<T> position = load(positions + at) - alpha * (score * scale);
        const Response<T> found = root(i, position, scale, low, high);
        const Vec<T> v = clip(found.value, low, high);
        const Vec<T> weight = (v == found.value) & (low < high) ? found.rate : Vec<T>{};
        slope += score * (load(parts + at) - v), curvature += score * weight * score;
        if (!keep) return;
        store(new_positions + at, position), store(new_parts + at, v), store(weights + at, weight);
      };
    };
    auto straight = [](Index, Vec<T> position, Vec<T> scale, Vec<T>, Vec<T>) {
      return Response<T>{position, scale};
    };
    auto curved = [this](Index i, Vec<T> position, Vec<T> scale, Vec<T> low, Vec<T> high) {
      const Response<T> found = set_.curves.root(i, position, scale, low, high);
      return Response<T>{found.value, found.rate * scale};
    };
    const T* caps = dz_.at(set_.q + set_.problem->linear);
    if (set_.curves.empty())
      set_.stretches.each_score(set_.count, scores_, caps, respond(straight));
    else
      set_.stretches.each_score(set_.count, scores_, caps, respond(curved));
    return {total(slope), total(curvature)};
  }

  // Moves to where the last attempt led.
  void accept() { position_.swap(next_position_), values.swap(next_values_); }

  // Returns whether another round is wanted, at the aversion that this sets.
  bool aim_at(RiskTarget<T>& target, T reached) {
    const T before = set_.aversion;
    set_.matrix.root.transposed_times(certificate.totals, cross_);
    const T factor = dot(cross_.at(), cross_.at(), set_.q) / before;
    const T after = target.next(before, factor + set_.specific(certificate.weights), reached);
    if (!(after > 0 && after < kInf<T>)) return false;
    set_.set_aversion(after);
    for (int j = 0; j < set_.q; ++j) z[j] *= std::sqrt(before / after);  // the same scores
    return find_slope(), true;
  }

  void find_slope() {
    set_.matrix.scores(z, scores_);
    const T* caps = z.at(set_.q + set_.problem->linear);
    set_.stretches.each_score(set_.count, scores_, caps, [&](Index i, Index at, Vec<T> score) {
      const Vec<T> v = head<T>(set_.count - i, load(values.at(at)));
      store(values.at(at), v);
      store(slope_.at(at),
            (score - load(set_.stretches.gains.at(at))) + load(set_.diagonal.at(i)) * v);
    });
  }

  // Centres the proximal term on the values. Returns whether no variable needs
  // that term.
  bool begin_round() {
    decltype(Vec<T>{} > 0) raised = {};
    for (Index i = 0; i < set_.count; i += W) {
      const Vec<T> width = load(set_.upper + i) - load(set_.lower + i),
                   vol = load(set_.factor_vol.at(i));
      const Vec<T> own = load(set_.diagonal.at(i)), size = splat(set_.scales.size);
      const Vec<T> variance = larger(vol * vol, splat(set_.scales.least_var));
      Vec<T> least = own < Limits::negligible * variance
                         ? smaller(proximal, Limits::first_proximal) * variance
                         : Vec<T>{};
      if (set_.scales.gain > 0)
        least += proximal * set_.scales.gain / (width > 0 ? smaller(width, size) : size);
      const Vec<T> diagonal = larger(own, least), inverse = 1 / diagonal;
      raised |= (diagonal != own) & (width > 0);
      store(inverse_.at(i), width > 0 ? inverse : Vec<T>{});
      store(scores_.at(i), Vec<T>{});
    }
    set_.each_part([&](Index i, Index at) {
      const Vec<T> v = load(values.at(at));
      store(centre_.at(at), v);
      store(position_.at(at), v - load(slope_.at(at)) * load(inverse_.at(i)));
    });
    std::fill_n(dz_.at(), set_.k, 0);
    attempt(0), accept();
    return !total(raised);
  }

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
      const Vec<T> v = load(values.at(at)), low = set_.stretches.low(at),
                   high = set_.stretches.high(at);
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

  // The upper triangle of the Hessian, less the identity. Caps that are slack
  // are left as zeros.
  void hessian(T* out) {
    const Stretches<T>& stretches = set_.stretches;
    if (stretches.count == 1) return set_.matrix.hessian(weights_, out);
    const auto [all, beside] = stretches.weigh(set_.count, weights_, spare_);
    set_.matrix.hessian(spare_, out);
    const int q = set_.q, first = q + set_.problem->linear;
    for (int c = first; c < set_.k; ++c) {
      for (int j = 0; j <= c; ++j) out[j * set_.stride + c] = j == c ? all : 0;
      if (!certificate.direction.rows[c - q].moves) continue;
      T *totals = cross_, *whitened = cross_.at(set_.stride + W);
      set_.matrix.totals(spare_.at((c - first + 1) * stretches.span), totals);
      set_.matrix.root.transposed_times(totals, whitened);
      for (int j = 0; j < first; ++j) out[j * set_.stride + c] = j < q ? whitened[j] : totals[j];
      if (c > first) out[first * set_.stride + c] = beside;
    }
  }

  // If `insist`, it takes a step even at the goal, since the certificate sees more than the goal.
  T minimise(T goal, T tol, int max_iter, bool insist) {
    const int q = set_.q;
    T residual = certificate.feasibility(values, z), best = kInf<T>, damping = 1, jitter = 0;
    infeasible_ = false;
    for (int idle = 0; (residual > goal || insist) && iterations < max_iter && !infeasible_;
         ++iterations) {
      insist = false;
      const bool settled = residual <= smaller(tol, Limits::settled * Limits::eps);
      const bool close = is_close(residual, tol);
      if (idle >= (settled ? 1 : close ? Limits::patience_when_close : Limits::patience)) break;
      work += 3 * set_.count + set_.k * set_.k;
      direction(damping * smaller(residual, T(1)), jitter);
      set_.matrix.scores(dz_, scores_);
      const T initial = dot(certificate.gradient.at(), dz_.at(), set_.k),
              stiffness = dot(dz_.at(), dz_.at(), q);
      T tried = -1;
      auto along = [&](T alpha, bool candidate) {
        if (candidate) tried = alpha;
        const Slope<T> added = attempt(alpha, candidate);
        return Slope<T>{initial + alpha * stiffness + added.slope, stiffness + added.curvature};
      };
      const T alpha = initial < 0 ? step_length(along, initial, close ? 1 : longest()) : 1;
      if (alpha != tried) attempt(alpha);
      add_multiple<T>(alpha, dz_, 0, set_.k, z);
      for (int j = 0; set_.problem->penalties && j < set_.m; ++j)
        z[q + j] = within(z[q + j], set_.problem->penalties[j]);
      accept();

      residual = certificate.feasibility(values, z);
      idle = residual < Limits::progress * best ? 0 : idle + 1;
      if (!idle) best = residual;
      damping = clip(alpha >= 1 ? damping / Limits::damping_fall : damping * Limits::damping_rise,
                     Limits::eps * Limits::eps, Limits::most_damping);
      // Steps that soon halve the residual are no rays, so the proof is not worth its cost then.
      infeasible_ = idle > 1 && residual > goal && certificate.proves_infeasible(dz_.at(q));
    }
    return residual;
  }

  // Many variables leave the free set in an early step, so going beyond it pays, as far as the
  // multipliers have room. Without a working set, the iterates stay the paper's own.
  T longest() const {
    if (set_.count == set_.problem->n) return 1;
    T most = Limits::longest_step;
    for (int j = set_.q; j < set_.k; ++j) {
      const Row<T>& row = certificate.direction.rows[j - set_.q];
      const T room = ((dz_[j] > 0 ? row.most : row.least) - z[j]) / dz_[j];
      if (dz_[j] != 0) most = smaller(most, Limits::short_of_edge * room);
    }
    return most;
  }

  // Finds dz_. Where rows depend on each other, floors under the pivots may not be enough against
  // rounding. Then the share `jitter` of the diagonal is added, and grows until it is enough.
  void direction(T damping, T& jitter) {
    constexpr T kLeastPivot = Limits::least_pivot * Limits::eps;
    Factor<T>& factor = set_.factor;
    for (jitter /= 2;; jitter = Limits::jitter_rise * larger(jitter, kLeastPivot)) {
      hessian(factor.matrix());
      for (int j = 0, at = set_.q; j < set_.m; ++j, ++at) {
        const T size = set_.checks.row_size(j);
        const T reach = size * size * set_.scales.size / set_.scales.gradient;
        factor.floor[at] = larger(damping * reach, kLeastPivot * factor.diagonal(at));
        if (jitter > 0) factor.raise(at, larger(factor.floor[at], jitter * factor.diagonal(at)));
      }
      certificate.direction.find(factor, certificate.gradient, z, dz_);
      if (!factor.is_spoilt() || jitter >= 1) return;
    }
  }

  WorkingSet<T>& set_;
  Buffer<T> inverse_, position_, next_position_, next_values_, centre_, slope_, weights_, scores_,
      spare_, cross_, dz_;
  bool infeasible_ = false;
  T near_ = 0;  // how far `snap` may have moved a part
};

}  // namespace factorqp
