// The safeguarded Newton iteration on a working set: the twin of ../newton.py and ../rounds.py,
// which explain it.
#pragma once

#include "certificate.h"
#include "line_search.h"

namespace factorqp {

template <class T>
class Newton {
  static constexpr int W = kLanes<T>;
  using Limits = Precision<T>;

 public:
  Newton(WorkingSet<T>& set, Index n)
      : values(n),
        z(set.k, 0),
        certificate(set, n),
        set_(set),
        inverse_(n),
        position_(n),
        centre_(n),
        slope_(n),
        weights_(n),
        scores_(n),
        dz_(set.k, 0),
        here_(set.k),
        sign_(set.k),
        columns_(set.m * set.stride),
        pinned_(set.m) {}

  // The start, and then the result.
  Buffer<T> values, z;
  int iterations = 0;
  T proximal = 0, residual = 0;
  Certificate<T> certificate;

  // Iterates to a loose goal and certifies nothing: enough to guess which variables matter.
  void estimate(T goal, int max_iter) {
    for (bool last = false; !last && iterations < max_iter; proximal *= last ? 1 : T(0.03)) {
      find_slope();
      last = begin_round() || proximal < T(1e-3);
      minimise(goal, goal, max_iter);
      last |= infeasible_;
    }
  }

  Cause solve(T tol, int max_iter) {
    const T aim = larger(tol * Limits::polish, Limits::eps);
    T best = residual = kInf<T>;
    find_slope();
    for (int idle = 0;; proximal = larger(proximal * T(0.03), Limits::least_proximal)) {
      const bool exact = begin_round();
      const T goal = exact ? aim : larger(aim, smaller(T(1e-2) * proximal, T(1e-3) * residual));
      const T reached = minimise(goal, tol, max_iter);
      residual = snap() ? certificate.balance(values, z) : reached;
      find_slope();
      residual = worse(residual, certificate.stationarity(values, z, slope_));

      const bool progress = residual < best / 2,
                 lowest = exact || proximal <= Limits::least_proximal;
      if (progress) best = residual;
      idle = progress || !lowest ? 0 : idle + 1;
      const bool spent = iterations >= max_iter;
      if (residual <= tol) {
        if (exact || residual <= aim || idle || spent) return kNone;
      } else if (infeasible_) {
        return kConflict;
      } else if (reached <= larger(goal, tol) && certificate.proves_unbounded(values, centre_)) {
        return kFreeLunch;
      } else if (spent) {
        return kOutOfIterations;
      } else if (idle >= 4 || std::isnan(residual)) {
        return kStalled;
      }
    }
  }

 private:
  Vec<T> respond(Vec<T> position, Index i) const {
    return clip(position, load(set_.lower.at(i)), load(set_.upper.at(i)));
  }

  void find_slope() {
    std::fill(values.at(set_.count), values.at(set_.filled()), 0);
    set_.matrix.scores(z, slope_);
    for (Index i = 0; i < set_.count; i += W) {
      store(slope_.at(i), (load(slope_.at(i)) - load(set_.gain.at(i))) +
                              load(set_.diagonal.at(i)) * load(values.at(i)));
    }
  }

  // Centres the proximal term on the values. Returns whether no variable needs that term.
  bool begin_round() {
    decltype(Vec<T>{} > 0) raised = {};
    for (Index i = 0; i < set_.count; i += W) {
      const Vec<T> width = load(set_.upper.at(i)) - load(set_.lower.at(i)),
                   vol = load(set_.factor_vol.at(i));
      const Vec<T> own = load(set_.diagonal.at(i)), size = splat(set_.size);
      const Vec<T> variance = larger(vol * vol, splat(set_.least_var));
      Vec<T> least = own < Limits::negligible * variance
                         ? smaller(proximal, Limits::first_proximal) * variance
                         : Vec<T>{};
      if (set_.typical_gain > 0)
        least += proximal * set_.typical_gain / (width > 0 ? smaller(width, size) : size);
      const Vec<T> diagonal = larger(own, least), inverse = 1 / diagonal;
      raised |= (diagonal != own) & (width > 0);
      store(inverse_.at(i), width > 0 ? inverse : Vec<T>{});
      store(centre_.at(i), load(values.at(i)));
      store(position_.at(i), load(values.at(i)));
    }
    advance(slope_, 1);
    return !total(raised);
  }

  // Moves each position by -alpha scores/diagonal, and updates the values and Hessian weights.
  void advance(const T* scores, T alpha) {
    for (Index i = 0; i < set_.count; i += W) {
      const Vec<T> position =
          load(position_.at(i)) - alpha * (load(scores + i) * load(inverse_.at(i)));
      const Vec<T> v = respond(position, i);
      store(position_.at(i), position), store(values.at(i), v);
      store(weights_.at(i), v == position ? load(inverse_.at(i)) : Vec<T>{});
    }
  }

  // Puts values that are within rounding of a bound on it. Returns whether any moved.
  bool snap() {
    Vec<T> largest = splat(set_.outside.largest);
    for (Index i = 0; i < set_.count; i += W)
      largest = larger(largest, magnitude(load(values.at(i))));
    const T near = Limits::snap * greatest(largest);
    decltype(Vec<T>{} > 0) moved = {};
    for (Index i = 0; i < set_.count; i += W) {
      const Vec<T> v = load(values.at(i)), low = load(set_.lower.at(i)),
                   high = load(set_.upper.at(i));
      const Vec<T> snapped = (v - low <= near) & (v < high) ? low : high - v <= near ? high : v;
      moved |= snapped != v;
      store(values.at(i), snapped);
    }
    return total(moved);
  }

  T minimise(T goal, T tol, int max_iter) {
    const int q = set_.q;
    T residual = certificate.balance(values, z), best = kInf<T>, damping = 1;
    infeasible_ = false;
    for (int idle = 0; residual > goal && iterations < max_iter && !infeasible_; ++iterations) {
      const bool settled = residual <= smaller(tol, 64 * Limits::eps);
      if (idle >= (settled ? 1 : residual <= larger(tol, std::sqrt(Limits::eps)) ? 5 : 50)) break;
      set_.matrix.hessian(weights_, set_.factor.matrix());
      direction(damping * smaller(residual, T(1)));
      set_.matrix.scores(dz_, scores_);
      const T initial = dot(certificate.gradient.at(), dz_.at(), set_.k),
              stiffness = dot(dz_.at(), dz_.at(), q);
      auto along = [&](T alpha) {
        Vec<T> slope = {}, curvature = {};
        for (Index i = 0; i < set_.count; i += W) {
          const Vec<T> score = load(scores_.at(i)), move = score * load(inverse_.at(i));
          const Vec<T> position = load(position_.at(i)) - alpha * move,
                       moved = respond(position, i);
          slope += score * (load(values.at(i)) - moved);
          curvature += moved == position ? score * move : Vec<T>{};
        }
        return Slope<T>{initial + alpha * stiffness + total(slope), stiffness + total(curvature)};
      };
      const T alpha = initial < 0 ? step_length(along, initial) : 1;
      add_multiple<T>(alpha, dz_, 0, set_.k, z);
      advance(scores_, alpha);

      residual = certificate.balance(values, z);
      idle = residual < best / 2 ? 0 : idle + 1;
      if (!idle) best = residual;
      damping = clip(alpha == 1 ? damping / 10 : damping * 2, Limits::eps * Limits::eps, T(1e3));
      // A step that halves the residual is no ray, so the proof is not worth its cost then.
      infeasible_ = idle && residual > goal && certificate.proves_infeasible(dz_.at(q));
    }
    return residual;
  }

  void direction(T damping) {
    const Problem<T>& p = *set_.problem;
    const int q = set_.q, k = set_.k;
    Factor<T>& factor = set_.factor;
    for (int j = 0; j < set_.m; ++j) {
      const bool equality = p.row_lower[j] == p.row_upper[j];
      const T reach = set_.screen.row_size(j) * set_.screen.row_size(j) * set_.size / set_.gradient;
      const T floor = larger(damping * reach, 8 * Limits::eps * factor.diagonal(q + j));
      factor.floor[q + j] = floor > 0 && (equality || certificate.side[j] != 0) ? floor : kInf<T>;
      sign_[q + j] = equality ? 0 : certificate.side[j];
      here_[q + j] = 0;
    }
    factor.factorise();
    for (int j = 0; j < k; j += W) store(dz_.at(j), -load(certificate.gradient.at(j)));
    factor.solve(dz_);

    for (int pins = 0;; ++pins) {
      int first = -1;
      T share = kInf<T>;
      for (int j = q; j < k; ++j) {
        if (!(sign_[j] * (z[j] + dz_[j]) < 0)) continue;
        const T at = (z[j] + here_[j]) / (here_[j] - dz_[j]);
        if (first < 0 || at < share) first = j, share = at;
      }
      if (first < 0) return;
      for (int j = q; j < k; ++j) here_[j] += clip(share, T(0), T(1)) * (dz_[j] - here_[j]);
      // The inverse Hessian's column, with the multipliers pinned so far held still.
      T* column = columns_.at(pins * set_.stride);
      std::fill_n(column, set_.stride, 0);
      column[first] = 1;
      factor.solve(column);
      for (int e = 0; e < pins; ++e)
        add_multiple(-column[pinned_[e]], columns_.at(e * set_.stride), 0, k, column);
      const T pivot = column[first], excess = dz_[first] + z[first];
      for (int j = 0; j < k; ++j) column[j] = pivot > 0 ? column[j] / pivot : 0;
      column[first] = 1;
      add_multiple<T>(-excess, column, 0, k, dz_);
      dz_[first] = -z[first], sign_[first] = 0, pinned_[pins] = first;
    }
  }

  WorkingSet<T>& set_;
  Buffer<T> inverse_, position_, centre_, slope_, weights_, scores_;
  Buffer<T> dz_, here_, sign_, columns_;
  Buffer<int> pinned_;
  bool infeasible_ = false;
};

}  // namespace factorqp
