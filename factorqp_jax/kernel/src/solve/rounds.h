// Proximal rounds around Newton's steps: the twin of solver/xla/rounds.py, which explains them.
#pragma once

#include "solve/newton.h"

namespace factorqp {

template <class T, class Dual>
class Rounds {
  using Limits = Thresholds<T>;
  static constexpr int kMaxRounds = 4096;  // more than any residual can be halved
  static constexpr T kMostProximal = 30;
  static constexpr int kMostRaises =
      8;  // of the proximal term, which could else rise and fall for ever

 public:
  SELDOM explicit Rounds(Dual& dual) : newton(dual), dual_(dual) {}

  Newton<T, Dual> newton;
  T proximal = 0;  // the level of the proximal term
  T residual = 0;  // of the last certificate

  // The residual that the steps aim at, a little below the tolerance.
  static T aim_for(T tol) { return larger(tol * Limits::polish, Limits::eps); }

  // Turns to a new scenario, with z at zero.
  void reset() {
    newton.iterations = 0;
    newton.work = 0;
    std::fill_n(newton.z.at(), dual_.q + dual_.m, 0);
    reset_proximal();
  }

  void reset_proximal() {
    proximal = dual_.m == 1 ? Limits::first_proximal : Limits::first_proximal_with_rows;
  }

  // Iterates to a loose goal and certifies nothing, which is enough to guess the free variables.
  void estimate(T goal, int max_iter, T longest_step) {
    while (newton.iterations < max_iter) {
      dual_.open(newton.z);
      const bool last = dual_.centre(proximal) || proximal < T(1e-3);
      newton.minimise({goal, goal, max_iter, longest_step});
      if (last || newton.infeasible) return;
      proximal *= Limits::proximal_decay;
    }
  }

  // Minimises and certifies, round after round, until the certificate holds or cannot be had.
  Cause solve(const Control<T>& control) {
    const T tol = control.tol, aim = aim_for(tol);
    T best = residual = kInf<T>;
    dual_.open(newton.z);
    for (int idle = 0, raises = 0, round = 0; round < kMaxRounds; ++round) {
      const bool exact = dual_.centre(proximal);
      const T loose =
          smaller(Limits::goal_by_level * proximal, Limits::goal_by_residual * residual);
      const T goal = exact ? aim : larger(aim, loose);
      const T reached =
          newton.minimise({goal, tol, control.max_iter, control.longest_step, idle > 0});
      residual = dual_.certify(newton.z, reached);

      const bool progress = residual < Limits::progress * best;
      const bool lowest = exact || proximal <= Limits::least_proximal;
      const bool spent = newton.iterations >= control.max_iter;
      if (progress) best = residual;
      idle = progress || !lowest ? 0 : idle + 1;

      const bool converged = reached <= larger(goal, tol);
      if (residual <= tol) {
        // Within the tolerance, a further round can still regain digits that the term has cost.
        if (exact || residual <= aim || idle || spent) return kNone;
      } else {
        if (newton.infeasible) return kConflict;
        if (converged && dual_.proves_unbounded()) return kFreeLunch;
        if (spent) return kOutOfIterations;
      }
      // Steps zigzag where few variables are free, and a larger term frees more.
      const bool zigzags = !converged && !is_close(reached, tol) && ++raises <= kMostRaises;
      proximal *= zigzags ? 1 / Limits::proximal_decay : Limits::proximal_decay;
      proximal = clip(proximal, Limits::least_proximal, kMostProximal);
      if (residual <= tol || (idle < Limits::idle_rounds && !std::isnan(residual))) continue;
      if (is_close(residual, tol) || !dual_.widen()) break;
      begin_again();
      best = kInf<T>;
      idle = 0;
    }
    return kStalled;
  }

 private:
  SELDOM void begin_again() {
    reset_proximal();
    residual = kInf<T>;
    std::fill_n(newton.z.at(), dual_.q + dual_.m, 0);
    dual_.clear();
    dual_.open(newton.z);
  }

  Dual& dual_;
};

}  // namespace factorqp
