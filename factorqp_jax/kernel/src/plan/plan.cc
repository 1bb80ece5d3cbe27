// Solves one plan: the twin of solver/xla/plan_solver.py.
#include "ffi/routines.h"
#include "plan/dual.h"
#include "solve/rounds.h"
#include "solve/start.h"

namespace factorqp {

template <class T>
class Planner final : public Planning<T> {
 public:
  SELDOM Planner(const Problem<T>& p, int periods)
      : periods_(p, periods), dual_(periods_), rounds_(dual_) {}

  Verdict<T> solve(const Problem<T>& p, const Horizon<T>& horizon, const Control<T>& control,
                   const Point<T>& out, T* proof) override {
    WorkingSet<T>& set = periods_.set;
    const int count = periods_.count;
    const bool valid_cov = set.open(p);
    Verdict<T> verdict{control.fault ? control.fault : valid_cov ? kNone : kBadFactorCov};
    if (!verdict.cause) verdict = check_and_iterate(p, horizon, control);

    for (int j = 0; j < dual_.m; ++j) proof[j] = j == verdict.row;
    if (verdict.cause == kConflict && !control.fault) {
      auto proves = [this](const T* ray) { return dual_.proves_infeasible(ray); };
      write_sparse_proof(dual_.certificate.proof.at(), dual_.m, proves, proof);
    }
    if (has_no_answer(verdict.cause)) {
      out.blank(count * p.n, dual_.q, dual_.m);
      return verdict;
    }
    const T* z = rounds_.newton.z;
    for (int t = 0; t < count; ++t) {
      std::copy_n(dual_.weights[t], p.n, out.values + t * p.n);
      std::copy_n(set.matrix.prices(periods_.of_period(z, t)), p.q, out.prices + t * p.q);
    }
    std::copy_n(dual_.certificate.exposures.at(), dual_.q, out.exposures);
    std::copy_n(z + dual_.q, dual_.m, out.duals);
    verdict.specific = 0;
    verdict.residual = rounds_.residual;
    return verdict;
  }

 private:
  Verdict<T> check_and_iterate(const Problem<T>& p, const Horizon<T>& horizon,
                               const Control<T>& control) {
    WorkingSet<T>& set = periods_.set;
    periods_.read(horizon);
    if (!all_within(set.factor_vol.at(), p.n)) return {kBadLoadings};
    Verdict<T> verdict = set.check(control.tol);
    if (verdict.cause) return verdict;
    rounds_.reset();
    dual_.clear();
    if (control.values) warm_start(p, control);
    verdict.cause = rounds_.solve(control);
    verdict.iterations = rounds_.newton.iterations;
    return verdict;
  }

  void warm_start(const Problem<T>& p, const Control<T>& control) {
    T *z = rounds_.newton.z, *duals = z + dual_.q;
    for (int t = 0; t < periods_.count; ++t) {
      read_start(periods_.set, control.prices + t * p.q, control.duals + t * p.m,
                 periods_.row_upper(t), z + t * p.q, duals + t * p.m);
      for (Index i = 0; i < p.n; ++i) {
        const T given = or_zero(control.values[t * p.n + i]);
        dual_.weights[t][i] = clip(given, periods_.lower[t][i], periods_.upper[t][i]);
      }
    }
  }

  Periods<T> periods_;
  PlanDual<T> dual_;
  Rounds<T, PlanDual<T>> rounds_;
};

template <class T>
std::unique_ptr<Planning<T>> Planning<T>::make(const Problem<T>& shape, int periods) {
  return std::unique_ptr<Planning>(new Planner<T>(shape, periods));
}

template struct Planning<float>;
template struct Planning<double>;

}  // namespace factorqp
