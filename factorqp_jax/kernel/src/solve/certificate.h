// The optimality residual and the proofs that no optimum exists: the twin of
// solver/xla/certificate.py.
#pragma once

#include "solve/direction.h"
#include "solve/working_set.h"

namespace factorqp {

// Writes a proof of infeasibility without the rows that it can do without. `proves` keeps each ray
// that it accepts in `last`.
template <class T, class Proves>
SELDOM void write_sparse_proof(const T* last, int rows, Proves proves, T* proof) {
  for (int j = 0; j < rows; ++j) {
    std::copy_n(last, rows, proof);
    if (std::exchange(proof[j], 0) != 0) proves(proof);
  }
  std::copy_n(last, rows, proof);
}

template <class T>
class Certificate {
  static constexpr int W = kLanes<T>;
  using Limits = Thresholds<T>;

 public:
  SELDOM Certificate(WorkingSet<T>& set, Index n)
      : totals(set.stride, 0),
        gradient(set.k, 0),
        direction(set.q, set.m),
        set_(set),
        terms_(set.stride, 0),
        small_(set.stride, 0),
        ray_(set.stride, 0),
        joined_(set.segments.count > 1 ? n : 0),
        first_(set.segments.count * set.segments.span),
        second_(n),
        third_(n) {}

  // The fields of Feasibility, and the weights, as `feasibility` last left
  // them.
  Buffer<T> totals, gradient;
  Direction<T> direction;
  const T* weights = nullptr;

  T feasibility(const T* parts, const T* z) {
    T used[2] = {};
    weights = join(parts, joined_, used);
    return feasibility_of(weights, used, z, set_.problem->row_upper);
  }

  // The relative error of z for the weights v, which use so much of each cap.
  T feasibility_of(const T* v, const T* used, const T* z, const T* row_upper) {
    const Problem<T>& p = *set_.problem;
    const int q = set_.q;
    set_.matrix.totals(v, totals);
    if (!set_.checks.nonnegative) set_.matrix.row_terms(v, terms_);
    for (int j = p.linear; j < set_.m; ++j) totals[q + j] = used[j - p.linear];
    const T gross = p.linear < set_.m ? gross_size(v) : 0;
    add_multiple<T>(1, set_.outside.totals, 0, set_.k, totals);
    set_.matrix.cholesky.transposed_times(totals, gradient);
    for (int j = 0; j < q; j += W) store(gradient.at(j), load(z + j) - load(gradient.at(j)));
    const Scales<T>& scales = set_.scales;
    const T least = scales.least_size, theta = norm(z, q);
    const T risk = gross_risk(v) + outside_risk() + theta + scales.least_risk;
    T residual =
        norm(gradient.at(), q) / smaller(risk, Limits::hedge_cap * (theta + scales.hedged_risk));
    for (int j = 0; j < set_.m; ++j) {
      const T value = totals[q + j];
      direction.rows[j] = {value, p.row_lower[j], row_upper[j], z[q + j], p.penalty(j)};
      const T gap = gradient[q + j] = direction.rows[j].gap;
      const T terms = j >= p.linear             ? value + gross
                      : set_.checks.nonnegative ? value
                                                : terms_[j] + set_.outside.terms[q + j];
      if (set_.checks.row_size(j) > 0)
        residual =
            worse(residual, std::abs(gap) / (terms + least * set_.checks.least_coefficient(j)));
    }
    return residual;
  }

  // `slope` is the Lagrangian's gradient without the bounds and curves. A
  // curve's slope may be steep, so it is read on both sides of the rounding of
  // a part, which is `near` at an edge.
  T stationarity(const T* parts, const T* z, const T* slope, T near) {
    const Segments<T>& segments = set_.segments;
    const T floor = set_.scales.least_gradient;
    const bool curved = !set_.curves.empty();
    T *own = first_, *priced = second_, caps = 0;
    T *prices = small_, *factor = third_;
    const T* signed_prices = set_.matrix.prices(z);
    for (int j = 0; j < set_.q; j += W) store(prices + j, magnitude(load(signed_prices + j)));
    set_.matrix.template spread<true>(prices, nullptr, factor);
    const T outside = set_.outside.gradient + dot(set_.outside.terms.at(), prices, set_.q);
    Vec<T> sizes = {}, weighted = {}, largest = {}, check = {};
    set_.each_part([&](Index i, Index at) {
      const Vec<T> v = load(parts + at), size = magnitude(v);
      Vec<T> terms = magnitude(load(segments.gains.at(at))) + load(set_.diagonal.at(i)) * size +
                     load(factor + i);
      if (curved) terms += magnitude(set_.curves.slope(i, v, segments.low(at), segments.high(at)));
      store(own + at, terms);
      sizes += size;
      weighted += size * terms;
    });
    T average = floor + or_zero((total(weighted) + outside) / (total(sizes) + set_.outside.size));
    if (set_.problem->penalties) average += set_.scales.gain;
    set_.matrix.template spread<true>(nullptr, z + set_.q, priced);
    for (int j = set_.problem->linear; j < set_.m; ++j) caps += std::abs(z[set_.q + j]);
    set_.each_part([&](Index i, Index at) {
      const Vec<T> v = load(parts + at), g = load(slope + at);
      const Vec<T> low = segments.low(at), high = segments.high(at);
      Vec<T> falling = g, rising = g;
      Mask<T> can_fall = v > low, can_rise = v < high;
      if (curved) {
        const Vec<T> step = larger(Limits::weight_rounding * Limits::eps * magnitude(v),
                                   can_fall & can_rise ? Vec<T>{} : splat(near));
        can_fall &= v - step > low;
        can_rise &= v + step < high;
        falling += set_.curves.slope(i, v - step, low, high);
        rising += set_.curves.slope(i, v + step, low, high);
      }
      const Vec<T> scale =
          load(own + at) +
          smaller(load(priced + i) + caps, splat(Limits::multiplier_cap * average)) + floor;
      const Vec<T> error =
          larger(can_fall ? falling : Vec<T>{}, can_rise ? -rising : Vec<T>{}) / scale;
      largest = larger(largest, error);
      check += error * 0 + g * 0;
    });
    return greatest(largest) + total(check);
  }

  bool proves_infeasible(const T* along) {
    constexpr T slack = Thresholds<T>::ray;
    const Problem<T>& p = *set_.problem;
    T *ray = small_, *combined = third_, *terms = second_, *corners = first_;
    T heaviest = 0, kept = 0, margin = 0, noise = 0;
    for (int j = 0; j < set_.m; ++j)
      heaviest = larger(heaviest, std::abs(along[j]) * set_.checks.row_size(j));
    for (int j = 0; j < set_.m; ++j) {
      const T limit = along[j] > 0 ? p.row_upper[j] : p.row_lower[j];
      const bool keep = std::isfinite(limit) && p.is_hard(j) &&
                        std::abs(along[j]) * set_.checks.row_size(j) > slack * heaviest;
      ray[j] = keep ? along[j] : 0;
      if (!keep) continue;
      kept = larger(kept, std::abs(ray[j]) * set_.checks.row_size(j));
      margin += ray[j] * (set_.outside.totals[set_.q + j] - limit);
      noise += std::abs(ray[j]) * (set_.outside.terms[set_.q + j] + std::abs(limit));
    }
    set_.matrix.spread(nullptr, ray, combined);
    set_.matrix.template spread<true>(nullptr, ray, terms);
    T caps = 0, used[2] = {};
    for (int j = p.linear; j < set_.m; ++j) caps += std::abs(ray[j]);
    Mask<T> endless = {};
    Vec<T> sizes = {};
    set_.segments.each_score(
        set_.count, combined, ray + p.linear, [&](Index i, Index at, Vec<T> c) {
          const Vec<T> low = set_.segments.low(at), high = set_.segments.high(at);
          const Vec<T> size = load(terms + i) + caps, wanted = c > 0 ? low : high;
          const Vec<T> corner = magnitude(wanted) < kInf<T> ? wanted : clip(Vec<T>{}, low, high);
          endless |= (corner != wanted) & (magnitude(c) > slack * size);
          store(corners + at, corner);
          sizes += size * magnitude(corner);
        });
    if (bits(endless)) return false;
    margin += dot(combined, join(corners, terms, used), set_.count);
    for (int j = p.linear; j < set_.m; ++j) margin += ray[j] * used[j - p.linear];
    if (!(margin >
          Limits::infeasible_margin * slack * (noise + total(sizes) + kept * set_.scales.size)))
      return false;
    std::copy_n(ray, set_.m, ray_.at());
    return true;
  }

  void sparse_proof(T* proof) {
    auto proves = [this](const T* ray) { return proves_infeasible(ray); };
    write_sparse_proof(ray_.at(), set_.m, proves, proof);
  }

  bool proves_unbounded(const T* parts, const T* before) {
    constexpr T slack = Limits::unbounded_margin * Limits::ray;
    const Segments<T>& segments = set_.segments;
    T* ray = first_;
    Vec<T> profit = {}, turnover = {}, lengths = {};
    set_.each_part([&](Index i, Index at) {
      const Vec<T> v = load(parts + at), move = v - load(before + at);
      const Vec<T> charge = set_.curves.far_slope(i, v);
      const Vec<T> end = move > 0 ? segments.high(at) : segments.low(at);
      const auto endless =
          (load(set_.diagonal.at(i)) == 0) & (magnitude(end) == kInf<T>)&(charge < kInf<T>);
      const Vec<T> step = endless ? move : Vec<T>{};
      const Vec<T> earned =
          endless ? load(segments.gains.at(at)) * step - charge * magnitude(step) : Vec<T>{};
      store(ray + i, at == i ? step : load(ray + i) + step);
      profit += earned;
      turnover += magnitude(earned);
      lengths += magnitude(step);
    });
    const T net = total(profit) - Limits::unbounded_margin * slack * total(turnover);
    const T length[2] = {total(lengths), total(lengths)};
    return net > 0 && net > fine_for(ray, length, set_.problem->row_upper);
  }

  // What the rows charge for each unit of a ray, which uses these `lengths` of the caps. It is
  // infinite if the ray has factor risk, or passes a hard limit.
  T fine_for(const T* ray, const T* lengths, const T* row_upper) {
    constexpr T slack = Limits::unbounded_margin * Limits::ray;
    const Problem<T>& p = *set_.problem;
    T *moved = small_, fine = 0;
    set_.matrix.totals(ray, moved);
    set_.matrix.row_terms(ray, terms_);
    for (int j = 0; j < set_.m; ++j) {
      const T change = j < p.linear ? moved[set_.q + j] : lengths[j - p.linear];
      const T noise = j < p.linear ? slack * terms_[j] : 0;
      if (std::isfinite(change > 0 ? row_upper[j] : p.row_lower[j]) && std::abs(change) > noise)
        fine += p.penalty(j) * std::abs(change);
    }
    set_.matrix.cholesky.transposed_times(moved, terms_);
    return norm(terms_.at(), set_.q) <= slack * gross_risk(ray) ? fine : kInf<T>;
  }

 private:
  // The weights, which are written to `room` unless they are the parts themselves.
  const T* join(const T* parts, T* room, T* used) {
    if (set_.segments.count == 1) return parts;
    set_.segments.join(set_.count, parts, room, used);
    return room;
  }

  T gross_size(const T* v) const {
    Vec<T> sum = {};
    for (Index i = 0; i < set_.count; i += W) sum += magnitude(load(v + i));
    return total(sum);
  }
  T gross_risk(const T* v) const {
    Vec<T> sum = {};
    for (Index i = 0; i < set_.count; i += W)
      sum += magnitude(load(v + i)) * load(set_.factor_vol.at(i));
    return total(sum);
  }
  T outside_risk() const {
    return dot(set_.outside.terms.at(), set_.matrix.cholesky.vols(), set_.q);
  }

  WorkingSet<T>& set_;
  Buffer<T> terms_, small_, ray_, joined_, first_, second_, third_;
};

}  // namespace factorqp
