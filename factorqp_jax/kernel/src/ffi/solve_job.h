// The solver's jobs: from XLA's buffers to one scenario's data.
#pragma once

#include "ffi/routines.h"
#include "ffi/buffers.h"
#include "ffi/parallel.h"
#include "solve/shared_start.h"

namespace factorqp {

// The curves of solver/terms.py that terms.h has twins of, with their fields.
constexpr struct {
  CurveKind kind;
  const char *first, *second;
} kCurves[] = {{CurveKind::kImpact, "Impact.rate", "Impact.centre"},
               {CurveKind::kLogarithm, "Logarithm.weight", nullptr},
               {CurveKind::kBarrier, "Barrier.weight", nullptr}};

struct Problems {
  SELDOM explicit Problems(Named& in) : real(in.type("loadings")) {
    auto take = [&](const std::string& name) { return in.take(name, real); };
    loadings = take("loadings"), factor_cov = take("factor_cov");
    specific_var = take("specific_var"), aversion = take("aversion");
    ridge = in.take("ridge", real, true), gain = take("gain"), offset = take("offset");
    lower = take("lower"), upper = take("upper");
    row_lower = take("row_lower"), row_upper = take("row_upper");
    penalties = in.take("penalties", real, true);
    while (in.has("rows")) rows.push_back(take("rows"));
    for (const std::string kink : {"kinks.0.", "kinks.1."}) {
      const bool capped = in.has(kink + "capped_at");
      if (!capped && !in.has(kink + "at")) break;
      kinks.push_back({take(kink + (capped ? "capped_at" : "at")), take(kink + "above"),
                       take(kink + "below"), capped});
    }
    for (const auto& curve : kCurves) {
      if (!in.has(curve.first)) continue;
      curves.push_back(
          {curve.kind, take(curve.first), curve.second ? take(curve.second) : Operand()});
    }
  }

  template <class T>
  void read(const Position& position, Problem<T>& p) const {
    auto get = [&](const Operand& operand) { return operand.at<const T>(position); };
    auto field = [&](const Operand& operand) { return Field<T>{get(operand), operand.size}; };
    p.n = loadings.core[0], p.q = loadings.core[1], p.m = row_lower.size;
    p.dense = factor_cov.core.size() == 2;
    p.loadings = get(loadings), p.factor_cov = get(factor_cov), p.specific_var = get(specific_var);
    p.aversion = *get(aversion), p.ridge = get(ridge), p.gain = get(gain), p.offset = get(offset);
    p.lower = get(lower), p.upper = get(upper), p.penalties = get(penalties);
    p.row_lower = get(row_lower), p.row_upper = get(row_upper);
    p.rows.clear(), p.kinks.clear(), p.curves.clear();
    for (const Operand& block : rows) {
      for (Index j = 0; j < block.core[0]; ++j) p.rows.push_back(get(block) + j * p.n);
    }
    p.linear = p.rows.size();
    for (const auto& k : kinks)
      p.kinks.push_back({field(k.at), field(k.above), field(k.below), k.capped});
    for (const auto& c : curves) p.curves.push_back({c.kind, {field(c.first), field(c.second)}});
  }

  // The large arrays of the scenario at `position` that are not p's too, and its `result`.
  template <class T>
  Upcoming<T> news(const Position& position, const Problem<T>& p, const Operand& result) const {
    auto unless = [&](const Operand& operand, const T* known) {
      const T* data = operand.at<const T>(position);
      return Field<T>{data, data == known ? 0 : operand.size};
    };
    return {unless(specific_var, p.specific_var), unless(gain, p.gain), unless(result, nullptr),
            unless(loadings, p.loadings)};
  }

  struct KinkOperands {
    Operand at, above, below;
    bool capped;
  };
  struct CurveOperands {
    CurveKind kind;
    Operand first, second;
  };
  const ffi::DataType real;
  Operand loadings, factor_cov, specific_var, aversion, ridge, gain, offset, lower, upper,
      row_lower, row_upper, penalties;
  std::vector<Operand> rows;
  std::vector<KinkOperands> kinks;
  std::vector<CurveOperands> curves;
};

struct Points {
  SELDOM Points(Named& from, const std::string& name, ffi::DataType real, bool optional = false)
      : values(from.take(name + "values", real, optional)),
        exposures(from.take(name + "exposures", real, optional)),
        prices(from.take(name + "prices", real, optional)),
        duals(from.take(name + "duals", real, optional)) {}

  template <class T>
  Point<T> at(const Position& at) const {
    return {values.at<T>(at), exposures.at<T>(at), prices.at<T>(at), duals.at<T>(at)};
  }

  Operand values, exposures, prices, duals;
};

// Calls job.solve(position, problem, the next one's data, engine, more...) for each scenario,
// where each thread has its own make(problem). `effort` is the job's cost in solves.
template <class T, class Job, class Make, class... More>
bool for_each_problem(ffi::ThreadPool& pool, const Job& job, const Operand& result, Make make,
                      Index effort = 1, const More&... more) {
  const Batch batch(result);
  const Position origin(batch.shape.size());
  Problem<T> shape;
  job.problems.read(origin, shape);
  return parallel_for(pool, batch.count, effort * (shape.n + 100) * (shape.q + shape.m), [&] {
    return [&, engine = make(shape), p = shape, at = origin, next = origin](Index first,
                                                                            Index last) mutable {
      for (Index scenario = first; scenario < last; ++scenario) {
        job.problems.read(batch.locate(scenario, at), p);
        batch.locate(std::min(scenario + 1, last - 1), next);
        job.solve(at, p, job.problems.news(next, p, result), *engine, more...);
      }
    };
  });
}

// A Control and an Outcome for each problem.
struct Solves {
  SELDOM Solves(Named& in, Named& out)
      : problems(in),
        real(problems.real),
        start(in, "start.", real, true),
        result(out, "point.", real) {
    tol = in.take("tol", real), max_iter = in.take("max_iter", kWhole);
    fault = in.take("fault", kWhole), variance = in.take("variance", real, true);
    cause = out.take("cause", kWhole), detail = out.take("detail", real);
    proof = out.take("proof", real), iterations = out.take("iterations", kWhole);
    residual = out.take("residual", real), specific = out.take("specific", real);
    aversion = out.take("aversion", real);
    for (Operand& part : parts) part = out.take("parts", real, true);
  }

  template <class T>
  bool run(ffi::ThreadPool& pool) const {
    return for_each_problem<T>(pool, *this, result.values, Solving<T>::make, 1, probe<T>());
  }

  // A search opens with a start of zeros.
  template <class T>
  bool is_warm(const Position& at, const Problem<T>& p) const {
    const Point<const T> from = start.at<const T>(at);
    return from.values && std::count(from.prices, from.prices + p.q, 0) +
                                  std::count(from.duals, from.duals + p.m, 0) <
                              p.q + p.m;
  }

  template <class T>
  SELDOM Typical<T> probe() const try {
    const Batch batch(result.values);
    Position at(batch.shape.size());
    Problem<T> p;
    std::unique_ptr<Solving<T>> solver;
    auto one = [&](Index scenario, const Typical<T>& from) -> Typical<T> {
      problems.read(batch.locate(scenario, at), p);
      if (is_warm(at, p)) return {};
      if (!solver) solver = Solving<T>::make(p);
      const Verdict<T> verdict = solve<T>(at, p, {}, *solver, from);
      if (verdict.cause) return {};
      return Typical<T>::of(scenario, verdict.work, p, result.at<T>(at));
    };
    return Typical<T>::among(batch.count, one);
  } catch (const std::bad_alloc&) {
    return {};
  }

  // A start can be worse than none. If neither succeeds, the result is the start's, so that a
  // caller can go on from there.
  template <class T, class Attempt>
  static Verdict<T> from_own_start(const Control<T>& control, Attempt attempt) {
    const Verdict<T> warm = attempt(control);
    auto lost = [](int32_t cause) { return cause == kStalled || cause == kOutOfIterations; };
    if (!lost(warm.cause) || control.fault || control.max_iter <= Typical<T>::kPatience)
      return warm;
    Control<T> none = control;
    none.values = none.prices = none.duals = nullptr;
    const Verdict<T> cold = attempt(none);
    return lost(cold.cause) ? attempt(control) : cold;
  }

  template <class T>
  Verdict<T> solve(const Position& at, const Problem<T>& p, const Upcoming<T>& next,
                   Solving<T>& solver, const Typical<T>& typical) const {
    const Point<const T> from = start.at<const T>(at);
    const Control<T> control{*tol.at<T>(at),
                             *max_iter.at<int32_t>(at),
                             *fault.at<int32_t>(at),
                             from.values,
                             from.prices,
                             from.duals,
                             variance.size ? *variance.at<T>(at) : 0};
    T* each[] = {parts[0].at<T>(at), parts[1].at<T>(at), parts[2].at<T>(at)};
    auto attempt = [&](const Control<T>& how) {
      return solver.solve(p, how, result.at<T>(at), proof.at<T>(at), each[0] ? each : nullptr,
                          next);
    };
    const Verdict<T> verdict =
        is_warm(at, p) ? from_own_start(control, attempt) : typical.solve(p, control, attempt);
    *cause.at<int32_t>(at) = verdict.cause, *detail.at<T>(at) = verdict.detail;
    *iterations.at<int32_t>(at) = verdict.iterations, *residual.at<T>(at) = verdict.residual;
    *specific.at<T>(at) = verdict.specific, *aversion.at<T>(at) = verdict.aversion;
    return verdict;
  }

  const Problems problems;
  const ffi::DataType real;
  Points start, result;
  Operand tol, max_iter, fault, variance;
  Operand cause, detail, proof, iterations, residual, specific, aversion, parts[3];
};

// A System and its solution for each problem.
struct Tangents {
  SELDOM Tangents(Named& in, Named& out)
      : problems(in), real(problems.real), rhs(in, "rhs.", real), result(out, "", real) {
    solved = in.take("solved", kFlag), free = in.take("free", kFlag);
    active = in.take("active", kFlag), softness = in.take("softness", real, true);
  }

  template <class T>
  bool run(ffi::ThreadPool& pool) const {
    return for_each_problem<T>(pool, *this, result.values, Differentiating<T>::make);
  }

  template <class T>
  void solve(const Position& at, const Problem<T>& p, const Upcoming<T>&,
             Differentiating<T>& tangent) const {
    const System<T> system{*solved.at<bool>(at),
                           free.at<bool>(at),
                           active.at<bool>(at),
                           softness.at<T>(at),
                           softness.size ? int(softness.core[0]) : 0,
                           rhs.at<const T>(at)};
    tangent.solve(p, system, result.at<T>(at));
  }

  const Problems problems;
  const ffi::DataType real;
  Points rhs, result;
  Operand solved, free, active, softness;
};

// A Relaxation and where it ends for each problem.
struct Relaxations {
  SELDOM Relaxations(Named& in, Named& out) : problems(in), real(problems.real) {
    auto take = [&](const char* name) { return in.take(name, real); };
    low = take("pieces.low"), high = take("pieces.high"), points = take("pieces.points");
    charges = take("pieces.charges"), prices = take("prices"), duals = take("duals");
    jumps = take("jumps"), temperature = take("temperature"), constant = take("constant");
    cutoff = take("cutoff"), accuracy = take("accuracy"), size = take("size");
    scores = out.take("scores", real), last_prices = out.take("prices", real);
    last_duals = out.take("duals", real), risk = out.take("risk", real);
    last_temperature = out.take("temperature", real), steps = out.take("steps", kWhole);
  }

  template <class T>
  bool run(ffi::ThreadPool& pool) const {
    return for_each_problem<T>(pool, *this, scores, Relaxing<T>::make, 20);
  }

  template <class T>
  void solve(const Position& at, const Problem<T>& p, const Upcoming<T>&,
             Relaxing<T>& engine) const {
    auto get = [&](const Operand& operand) { return operand.at<T>(at); };
    engine.solve(p,
                 {int(low.core[0]), int(points.core[0]), get(low), get(high), get(points),
                  get(charges), get(prices), get(duals), get(jumps), *get(temperature),
                  *get(constant), *get(cutoff), *get(accuracy), *get(size)},
                 {get(scores), get(last_prices), get(last_duals), get(risk), get(last_temperature),
                  steps.at<int32_t>(at)});
  }

  const Problems problems;
  const ffi::DataType real;
  Operand low, high, points, charges, prices, duals, jumps, temperature, constant, cutoff, accuracy,
      size;
  Operand scores, last_prices, last_duals, risk, last_temperature, steps;
};

}  // namespace factorqp
