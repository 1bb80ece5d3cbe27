// Safeguarded Newton steps on a dual: the twin of solver/xla/newton.py, which explains them.
#pragma once

#include "solve/direction.h"
#include "solve/line_search.h"

namespace factorqp {

// Whether it is rounding, if anything, that keeps steps from gaining.
template <class T>
bool is_close(T residual, T tol) {
  return residual <= larger(tol, std::sqrt(Thresholds<T>::eps));
}

// When a run of steps ends.
template <class T>
struct Stopping {
  T goal;  // for the residual
  T tol;
  int max_iter;
  T longest_step;
  bool insist = false;  // whether to take one step even at the goal
};

template <class T, class Dual>
class Newton {
  using Limits = Thresholds<T>;

 public:
  SELDOM explicit Newton(Dual& dual)
      : z(dual.q + dual.m, 0), dual_(dual), q_(dual.q), k_(dual.q + dual.m), dz_(k_, 0) {}

  Buffer<T> z;  // first the start, and then the result
  int iterations = 0;
  Index work = 0;           // see Verdict
  bool infeasible = false;  // whether the last step proved that

  // Steps until the goal is reached, progress ends or the steps run out. Returns the residual.
  T minimise(const Stopping<T>& until) {
    T residual = dual_.feasibility(z), best = kInf<T>, damping = 1, jitter = 0;
    const int forced = iterations + until.insist;
    infeasible = false;
    for (int idle = 0; residual > until.goal || iterations < forced; ++iterations) {
      if (infeasible || iterations >= until.max_iter || idle >= patience(residual, until.tol))
        break;
      work += 3 * dual_.count() + k_ * k_;
      find_direction(damping * smaller(residual, T(1)), jitter);
      const T length = step(is_close(residual, until.tol) ? 1 : until.longest_step);
      damping = length >= 1 ? damping / Limits::damping_fall : damping * Limits::damping_rise;
      damping = clip(damping, Limits::eps * Limits::eps, Limits::most_damping);

      residual = dual_.feasibility(z);
      idle = residual < Limits::progress * best ? 0 : idle + 1;
      if (!idle) best = residual;
      // Steps that soon halve the residual are no rays, so the proof is not worth its cost then.
      infeasible = idle > 1 && residual > until.goal && dual_.proves_infeasible(dz_.at(q_));
    }
    return residual;
  }

 private:
  // How many steps in a row may make no progress.
  static int patience(T residual, T tol) {
    if (residual <= smaller(tol, Limits::settled * Limits::eps)) return 1;
    return is_close(residual, tol) ? Limits::patience_when_close : Limits::patience;
  }

  // Finds dz_. Where rows depend on each other, floors under the pivots may not be enough against
  // rounding. Then the share `jitter` of the diagonal is added, and grows until it is enough.
  void find_direction(T damping, T& jitter) {
    constexpr T kLeastPivot = Limits::least_pivot * Limits::eps;
    HessianFactor<T>& factor = dual_.factor();
    for (jitter /= 2;; jitter = Limits::jitter_rise * larger(jitter, kLeastPivot)) {
      dual_.hessian(factor.matrix());
      for (int j = q_; j < k_; ++j) {
        const T diagonal = factor.diagonal(j);
        factor.floor[j] = larger(damping * dual_.typical_curvature(j - q_), kLeastPivot * diagonal);
        if (jitter > 0 || Dual::kAddsDamping)
          factor.raise(j, larger(factor.floor[j], jitter * diagonal));
      }
      dual_.direction().find(factor, dual_.gradient(), z, dz_);
      if (!factor.is_spoilt() || jitter >= 1) return;
    }
  }

  // Moves z along dz_, by at most `longest` times it. Returns the multiple that it took.
  T step(T longest) {
    dual_.aim(dz_);
    const T initial = dot(dual_.gradient(), dz_.at(), k_);
    const T stiffness = dot(dz_.at(), dz_.at(), q_);
    T kept = -1;
    auto along = [&](T alpha, bool candidate) {
      if (candidate) kept = alpha;
      const Slope<T> added = dual_.attempt(alpha, candidate);
      return Slope<T>{initial + alpha * stiffness + added.slope, stiffness + added.curvature};
    };
    const T alpha = initial < 0 ? step_length(along, initial, stiffness, room(longest)) : 1;
    if (alpha != kept) dual_.attempt(alpha);
    dual_.accept();
    add_multiple<T>(alpha, dz_, 0, k_, z);
    for (int j = q_; j < k_; ++j) z[j] = within(z[j], dual_.penalty(j - q_));
    return alpha;
  }

  // Many variables leave a working set's free ones in an early step, so going beyond the Newton
  // step pays there, as far as the multipliers have room.
  T room(T longest) const {
    if (!dual_.is_partial()) return 1;
    for (int j = q_; j < k_; ++j) {
      const Row<T>& row = dual_.direction().rows[j - q_];
      const T to_edge = ((dz_[j] > 0 ? row.most : row.least) - z[j]) / dz_[j];
      if (dz_[j] != 0) longest = smaller(longest, Limits::short_of_edge * to_edge);
    }
    return longest;
  }

  Dual& dual_;
  const int q_, k_;
  Buffer<T> dz_;
};

}  // namespace factorqp
