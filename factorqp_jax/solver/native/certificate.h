// The optimality residual and the proofs that no optimum exists: the twin of ../certificate.py.
#pragma once

#include "working_set.h"

namespace factorqp {

template <class T>
class Certificate {
  static constexpr int W = kLanes<T>;
  static constexpr T kGhost = 1e-3, kMultiplierCap = 30;

 public:
  Certificate(WorkingSet<T>& set, Index n)
      : totals(set.stride, 0),
        side(set.m),
        gradient(set.k, 0),
        set_(set),
        terms_(set.stride, 0),
        small_(set.stride, 0),
        first_(n),
        second_(n) {}

  // The fields of Balance, as `balance` last left them.
  Buffer<T> totals, side, gradient;

  T balance(const T* v, const T* z) {
    const Problem<T>& p = *set_.problem;
    const int q = set_.q;
    set_.matrix.totals(v, totals);
    if (!set_.screen.nonnegative) set_.matrix.row_terms(v, terms_);
    add_multiple<T>(1, set_.outside.totals, 0, set_.k, totals);
    set_.matrix.root.transposed_times(totals, gradient);
    for (int j = 0; j < q; j += W) store(gradient.at(j), load(z + j) - load(gradient.at(j)));
    const T ghost = kGhost * set_.size;
    T residual = norm(gradient.at(), q) /
                 (gross_risk(v) + outside_risk() + norm(z, q) + ghost * std::sqrt(set_.least_var));
    for (int j = 0; j < set_.m; ++j) {
      const T value = totals[q + j], dual = z[q + j];
      side[j] =
          dual != 0 ? (dual > 0 ? 1 : -1) : (value > p.row_upper[j]) - (value < p.row_lower[j]);
      const T gap = gradient[q + j] =
          side[j] == 0 ? 0 : (side[j] > 0 ? p.row_upper[j] : p.row_lower[j]) - value;
      const T terms = set_.screen.nonnegative ? value : terms_[j] + set_.outside.terms[q + j];
      if (set_.screen.row_size(j) > 0)
        residual = worse(residual, std::abs(gap) / (terms + ghost * set_.screen.row_size(j)));
    }
    return residual;
  }

  T stationarity(const T* v, const T* z, const T* slope) {
    const T theta = norm(z, set_.q), floor = kGhost * set_.size * set_.least_var;
    T *own = first_, *priced = second_;
    Vec<T> sizes = {}, weighted = {}, largest = {}, check = {};
    for (Index i = 0; i < set_.count; i += W) {
      const Vec<T> size = magnitude(load(v + i));
      store(own + i, magnitude(load(set_.gain.at(i))) + load(set_.diagonal.at(i)) * size +
                         load(set_.factor_vol.at(i)) * theta);
      sizes += size, weighted += size * load(own + i);
    }
    const T average =
        floor + or_zero((total(weighted) + set_.outside.gradient + outside_risk() * theta) /
                        (total(sizes) + set_.outside.size));
    set_.matrix.template spread<true>(nullptr, z + set_.q, priced);
    for (Index i = 0; i < set_.count; i += W) {
      const Vec<T> x = load(v + i), g = load(slope + i);
      const auto blocked = g > 0 ? x <= load(set_.lower.at(i)) : x >= load(set_.upper.at(i));
      const Vec<T> scale =
          load(own + i) + smaller(load(priced + i), splat(kMultiplierCap * average)) + floor;
      const Vec<T> error = (blocked ? Vec<T>{} : magnitude(g)) / scale;
      largest = larger(largest, error), check += error * 0 + g * 0;
    }
    return greatest(largest) + total(check);
  }

  bool proves_infeasible(const T* direction) {
    constexpr T slack = Precision<T>::ray;
    const Problem<T>& p = *set_.problem;
    T *ray = small_, *combined = first_, *terms = second_;
    T heaviest = 0, margin = 0, noise = 0, largest = 0;
    for (int j = 0; j < set_.m; ++j)
      heaviest = larger(heaviest, std::abs(direction[j]) * set_.screen.row_size(j));
    for (int j = 0; j < set_.m; ++j) {
      const T limit = direction[j] > 0 ? p.row_upper[j] : p.row_lower[j];
      const bool keep = std::isfinite(limit) &&
                        std::abs(direction[j]) * set_.screen.row_size(j) > slack * heaviest;
      ray[j] = keep ? direction[j] : 0;
      if (!keep) continue;
      margin += ray[j] * (set_.outside.totals[set_.q + j] - limit);
      noise += std::abs(ray[j]) * (set_.outside.terms[set_.q + j] + std::abs(limit));
    }
    set_.matrix.spread(nullptr, ray, combined);
    set_.matrix.template spread<true>(nullptr, ray, terms);
    for (Index i = 0; i < set_.count; ++i) {
      T corner = combined[i] > 0 ? set_.lower[i] : set_.upper[i];
      if (std::isinf(corner)) {
        if (std::abs(combined[i]) > slack * terms[i]) return false;
        corner = 0;
      }
      margin += combined[i] * corner, noise += terms[i] * std::abs(corner);
      largest = larger(largest, terms[i]);
    }
    return margin > 4 * slack * (noise + largest * set_.size);
  }

  bool proves_unbounded(const T* v, const T* before) {
    constexpr T slack = 10 * Precision<T>::ray;
    const Problem<T>& p = *set_.problem;
    T *ray = first_, *moved = small_, profit = 0, turnover = 0;
    for (Index i = 0; i < set_.filled(); ++i) {
      const bool endless =
          set_.diagonal[i] == 0 && std::isinf(v[i] > before[i] ? set_.upper[i] : set_.lower[i]);
      ray[i] = endless ? v[i] - before[i] : 0;
      profit += set_.gain[i] * ray[i], turnover += std::abs(set_.gain[i] * ray[i]);
    }
    if (!(profit > 10 * slack * turnover)) return false;
    set_.matrix.totals(ray, moved), set_.matrix.row_terms(ray, terms_);
    for (int j = 0; j < set_.m; ++j) {
      const T change = moved[set_.q + j];
      if (std::isfinite(change > 0 ? p.row_upper[j] : p.row_lower[j]) &&
          std::abs(change) > slack * terms_[j])
        return false;
    }
    set_.matrix.root.transposed_times(moved, terms_);
    return norm(terms_.at(), set_.q) <= slack * gross_risk(ray);
  }

 private:
  T gross_risk(const T* v) const {
    Vec<T> sum = {};
    for (Index i = 0; i < set_.count; i += W)
      sum += magnitude(load(v + i)) * load(set_.factor_vol.at(i));
    return total(sum);
  }
  T outside_risk() const { return dot(set_.outside.terms.at(), set_.matrix.root.vols(), set_.q); }

  WorkingSet<T>& set_;
  Buffer<T> terms_, small_, first_, second_;
};

}  // namespace factorqp
