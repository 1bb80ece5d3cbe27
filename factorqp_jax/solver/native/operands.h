// From XLA's buffers to one scenario's data. `call` in __init__.py gives each buffer its name.
#pragma once

#include <stdexcept>
#include <string>

#include "engine.h"
#include "xla/ffi/api/ffi.h"

namespace factorqp {

namespace ffi = xla::ffi;

// An operand or result. Its first `rank` axes are the batch's, with size 1
// where it is shared.
class Operand {
 public:
  Operand() = default;  // an absent one
  SELDOM Operand(const ffi::AnyBuffer& buffer, int rank) : data_(buffer.untyped_data()) {
    const auto dims = buffer.dimensions();
    lead.assign(dims.begin(), dims.begin() + rank);
    core.assign(dims.begin() + rank, dims.end());
    size = 1;
    for (Index length : core) size *= length;
  }

  std::vector<Index> lead, core;
  Index size = 0;  // of one scenario

  // The data of the scenario at `position` in the batch, or null for an absent
  // (empty) operand.
  template <class T>
  T* at(const std::vector<Index>& position) const {
    Index offset = 0;
    for (size_t axis = 0; axis < lead.size(); ++axis)
      offset = offset * lead[axis] + (lead[axis] > 1 ? position[axis] : 0);
    return size ? static_cast<T*>(data_) + offset * size : nullptr;
  }

 private:
  void* data_ = nullptr;
};

// Operands or results by their names. A name that is missing, of another type, or never asked for
// is an error, so that Python and the kernel cannot disagree in silence.
class Named {
 public:
  SELDOM Named(std::string_view names, std::vector<ffi::AnyBuffer> buffers, int rank)
      : buffers_(std::move(buffers)), rank_(rank) {
    for (size_t end; (end = names.find(' ')) != names.npos; names.remove_prefix(end + 1))
      names_.emplace_back(names.substr(0, end));
    if (names_.size() != buffers_.size()) fail("one name is wanted for each array");
  }

  SELDOM bool has(const std::string& name) const {
    return std::count(names_.begin(), names_.end(), name);
  }
  SELDOM ffi::DataType type(const std::string& name) const {
    return buffers_[find(name)].element_type();
  }
  SELDOM Operand take(const std::string& name, ffi::DataType wanted, bool optional = false) {
    if (optional && !has(name)) return {};
    if (type(name) != wanted) fail(name + " has another type than expected");
    const size_t i = find(name);
    return names_[i].clear(), Operand(buffers_[i], rank_);
  }
  SELDOM void finish() const {
    for (const std::string& name : names_) {
      if (!name.empty()) fail("it has no twin of " + name);
    }
  }

 private:
  [[noreturn]] static void fail(const std::string& reason) {
    throw std::invalid_argument("The native kernel cannot serve: " + reason);
  }
  size_t find(const std::string& name) const {
    if (!has(name)) fail(name + " is missing");
    return std::find(names_.begin(), names_.end(), name) - names_.begin();
  }

  std::vector<ffi::AnyBuffer> buffers_;
  std::vector<std::string> names_;
  int rank_;
};

constexpr ffi::DataType kWhole = ffi::DataType::S32, kFlag = ffi::DataType::PRED;

// The curves of ../terms.py that terms.h has twins of, with their fields.
constexpr struct {
  CurveKind kind;
  const char *first, *second;
} kCurves[] = {{CurveKind::kImpact, "Impact.rate", "Impact.centre"},
               {CurveKind::kLogarithm, "Logarithm.weight", nullptr},
               {CurveKind::kBarrier, "Barrier.weight", nullptr}};

using Position = std::vector<Index>;

struct Problems {
  SELDOM explicit Problems(Named& in) : real(in.type("loadings")) {
    auto take = [&](const std::string& name) { return in.take(name, real); };
    loadings = take("loadings"), factor_cov = take("factor_cov");
    specific_var = take("specific_var"), aversion = take("aversion");
    ridge = in.take("ridge", real, true), gain = take("gain"), offset = take("offset");
    lower = take("lower"), upper = take("upper");
    row_lower = take("row_lower"), row_upper = take("row_upper");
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
    p.lower = get(lower), p.upper = get(upper);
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
      row_lower, row_upper;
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

// A Control and an Outcome for each problem.
struct Solves {
  template <class T>
  using Engine = Solving<T>;

  SELDOM Solves(Named& in, Named& out, ffi::DataType real)
      : start(in, "start.", real, true), result(out, "point.", real) {
    tol = in.take("tol", real), max_iter = in.take("max_iter", kWhole);
    fault = in.take("fault", kWhole), variance = in.take("variance", real, true);
    cause = out.take("cause", kWhole), detail = out.take("detail", real);
    proof = out.take("proof", real), iterations = out.take("iterations", kWhole);
    residual = out.take("residual", real), specific = out.take("specific", real);
    aversion = out.take("aversion", real);
    for (Operand& part : parts) part = out.take("parts", real, true);
  }

  template <class T>
  void run(const Position& at, const Problem<T>& p, const T* next, Solving<T>& solver) const {
    const Point<const T> from = start.at<const T>(at);
    const Control<T> control{*tol.at<T>(at),
                             *max_iter.at<int32_t>(at),
                             *fault.at<int32_t>(at),
                             from.values,
                             from.prices,
                             from.duals,
                             variance.size ? *variance.at<T>(at) : 0};
    T* each[] = {parts[0].at<T>(at), parts[1].at<T>(at), parts[2].at<T>(at)};
    const Verdict<T> verdict =
        solver.solve(p, control, result.at<T>(at), proof.at<T>(at), each[0] ? each : nullptr, next);
    *cause.at<int32_t>(at) = verdict.cause, *detail.at<T>(at) = verdict.detail;
    *iterations.at<int32_t>(at) = verdict.iterations, *residual.at<T>(at) = verdict.residual;
    *specific.at<T>(at) = verdict.specific, *aversion.at<T>(at) = verdict.aversion;
  }

  Points start, result;
  Operand tol, max_iter, fault, variance;
  Operand cause, detail, proof, iterations, residual, specific, aversion, parts[3];
};

// A System and its solution for each problem.
struct Tangents {
  template <class T>
  using Engine = Differentiating<T>;

  SELDOM Tangents(Named& in, Named& out, ffi::DataType real)
      : rhs(in, "rhs.", real), result(out, "", real) {
    solved = in.take("solved", kFlag), free = in.take("free", kFlag);
    active = in.take("active", kFlag), softness = in.take("softness", real, true);
  }

  template <class T>
  void run(const Position& at, const Problem<T>& p, const T*, Differentiating<T>& tangent) const {
    const System<T> system{*solved.at<bool>(at),
                           free.at<bool>(at),
                           active.at<bool>(at),
                           softness.at<T>(at),
                           softness.size ? int(softness.core[0]) : 0,
                           rhs.at<const T>(at)};
    tangent.solve(p, system, result.at<T>(at));
  }

  Points rhs, result;
  Operand solved, free, active, softness;
};

}  // namespace factorqp
