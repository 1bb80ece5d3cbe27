// A packed copy of the variables that may move.
#pragma once

#include "solve/matrix.h"
#include "solve/scales.h"

namespace factorqp {

// What the variables outside the working set, all at a bound, add to the sums
// over variables.
template <class T>
struct Outside {
  explicit Outside(int k) : totals(padded<T>(k), 0), terms(padded<T>(k), 0) {}
  Buffer<T> totals;              // Σ v Mᵢ, less the offset
  Buffer<T> terms;               // Σ |v Mᵢ|
  T size = 0, largest = 0;       // Σ|v| and max|v|
  T gradient = 0, specific = 0;  // Σ|v|(|gain| + diagonal |v|) and Σ d v²
};

// In a sample, each variable from `first` on stands for `multiple` of its kind.
template <class T>
struct Sample {
  Index first = 0;  // a whole number of vectors
  T multiple = 1;
};

template <class T>
class WorkingSet {
  static constexpr int W = kLanes<T>;

 public:
  SELDOM explicit WorkingSet(const Problem<T>& p)
      : q(p.q),
        m(p.m),
        k(q + m),
        stride(padded<T>(k)),
        matrix(p.n, q, p.linear, p.dense, stride),
        checks(m),
        factor(q, k),
        outside(k),
        source(p.n),
        segments(p),
        curves(p),
        diagonal(p.n),
        factor_vol(p.n),
        lower(segments.lower()),
        upper(segments.upper()),
        plain_gain_(p.kinks.empty() ? 0 : p.n),
        theta_(stride, 0),
        index_(p.n) {}

  const int q, m, k;
  const Index stride;
  const Problem<T>* problem = nullptr;
  T aversion = 0;
  Matrix<T> matrix;
  Checks<T> checks;
  HessianFactor<T> factor;
  Outside<T> outside;

  // The arrays are filled to a whole number of vectors with variables that are
  // fixed at zero.
  Index count = 0;
  Buffer<int32_t> source;  // each variable's position in the problem
  Segments<T> segments;
  Curves<T> curves;
  Buffer<T> diagonal, factor_vol;
  T *const lower, *const upper;
  Scales<T> scales;

  Index filled() const { return padded<T>(count); }

  // Calls visit(i, at) for each vector of parts: at is its place among the
  // parts, i its variables'.
  template <class Visit>
  __attribute__((always_inline)) void each_part(Visit visit) const {
    for (Index first = 0; first < segments.count * segments.span; first += segments.span) {
      for (Index i = 0; i < count; i += W) visit(i, first + i);
    }
  }

  // Turns to a scenario. Returns whether its V is positive semidefinite.
  bool open(const Problem<T>& p) {
    problem = &p;
    aversion = p.aversion;
    wide_ = false;
    checks.summarise(p);
    matrix.layout.arrange(p);
    return matrix.cholesky.set(p.factor_cov, p.aversion);
  }

  // Takes in every variable, in order.
  void gather_all() {
    std::iota(source.at(), source.at(problem->n), 0);
    gather(0, problem->n, {}, true);
  }

  // Copies the variables source[first, last), after which the set ends.
  void gather(Index first, Index last, Sample<T> sample = {}, bool in_order = false) {
    const Problem<T>& p = *problem;
    count = last;
    std::fill_n(source.at(last), W, 0);
    matrix.gather(p, checks, source, first, last);
    matrix.template spread<true>(matrix.cholesky.vols(), nullptr, factor_vol, first & -W);
    first = p.has_terms() ? 0 : first & -W;  // kinks change the gains in place
    gather_diagonal(first);
    checks.gain.gather(source, first, last, 1, segments.gains.at(first));
    checks.lower.gather(source, first, last, 1, lower + first);
    checks.upper.gather(source, first, last, 1, upper + first);
    for (Index i = sample.first; sample.multiple != 1 && i < last; i += W) {
      store(diagonal.at(i), load(diagonal.at(i)) * (1 / sample.multiple));
      store(lower + i, load(lower + i) * sample.multiple);
      store(upper + i, load(upper + i) * sample.multiple);
    }
    if (segments.count > 1) std::copy_n(segments.gains.at(), filled(), plain_gain_.at());
    const Members members{in_order ? nullptr : source.at(), last};
    segments.cut(p, members);
    curves.read(p, members);
    measure();
  }

  // Checks all the data but V and B. The set must have every variable with a kink away from zero.
  Verdict<T> check(T tol) {
    for (int j = problem->linear; j < m; ++j)
      checks.set_least(j, segments.beyond[j - problem->linear]);
    return checks.check(*problem, tol);
  }

  // A typical curvature of the dual in row j's multiplier, which sets the scale of its damping.
  T typical_curvature(int j) const {
    return checks.row_size(j) * checks.row_size(j) * scales.size / scales.gradient;
  }

  // A diagonal, raised by a proximal term of this level where it is too small.
  Vec<T> proximal_diagonal(Index i, Vec<T> own, T level) const {
    const Vec<T> width = load(upper + i) - load(lower + i), size = splat(scales.size);
    const Vec<T> vol = load(factor_vol.at(i));
    const Vec<T> variance = larger(vol * vol, splat(scales.least_var));
    Vec<T> least = own < Thresholds<T>::negligible * variance
                       ? smaller(level, Thresholds<T>::first_proximal) * variance
                       : Vec<T>{};
    if (scales.gain > 0) least += level * scales.gain / (width > 0 ? smaller(width, size) : size);
    return larger(own, least);
  }

  void set_aversion(T value) {
    const T growth = std::sqrt(value / aversion);
    // What is left is the least that the change can have made of this scale.
    outside.gradient *= smaller(value / aversion, T(1));
    matrix.cholesky.set(problem->factor_cov, aversion = value);
    gather_diagonal(0);
    for (Index i = 0; i < count; i += W) store(factor_vol.at(i), growth * load(factor_vol.at(i)));
    measure();
  }

  // Turns to the wide scales for the rest of this scenario. Returns whether they are new and
  // differ.
  bool widen() {
    Scales<T> wide = scales;
    if (wide_ || m == 1 || !measurement().widen(wide)) return false;
    scales = wide;
    return wide_ = true;
  }

  // Σ d x², given the weights in the set.
  T specific(const T* weights) const {
    using Wide = typename Simd<double, sizeof(double) * W>::type;
    Wide sums = {};
    for (Index i = 0; i < count; i += W) {
      const Vec<T> x = load(weights + i), terms = pick(problem->specific_var, source.at(i)) * x * x;
      sums += __builtin_convertvector(terms, Wide);
    }
    double sum = outside.specific;
    for (int l = 0; l < W; ++l) sum += sums[l];
    return sum;
  }

  // yᵀVy + Σ d x², given the exposures y and the weights in the set.
  T variance(const T* exposures, const T* weights) {
    matrix.cholesky.transposed_times(exposures, theta_);
    return dot(theta_.at(), theta_.at(), q) / aversion + specific(weights);
  }

  // Sums the variables outside the set, given all values with zeros for those
  // inside, or null.
  void sum_outside(const T* values) {
    const Problem<T>& p = *problem;
    T* __restrict totals = outside.totals, * __restrict terms = outside.terms;
    for (int j = 0; j < k; j += W) {
      store(totals + j, Vec<T>{});
      store(terms + j, Vec<T>{});
    }
    outside.size = outside.largest = outside.gradient = outside.specific = 0;
    const Index body = values ? p.n / kLanes<T> * kLanes<T> : 0;
    Index used = list_nonzero(body, index_, values);
    for (Index i = body; values && i < p.n; ++i) {
      index_[used] = i;
      used += values[i] != 0;
    }
    for (Index entry = 0; entry < used; ++entry) {
      const Index i = index_[entry];
      const T v = values[i], size = std::abs(v);
      const T* __restrict row = p.loadings + i * q;
      for (int j = 0; j < q; ++j) {
        totals[j] += v * row[j];
        terms[j] += std::abs(v * row[j]);
      }
      for (int j = 0; j < p.linear; ++j) {
        totals[q + j] += v * p.rows[j][i];
        terms[q + j] += std::abs(v * p.rows[j][i]);
      }
      outside.specific += p.specific_var[i] * v * v;
      outside.size += size;
      outside.largest = larger(outside.largest, size);
      outside.gradient +=
          size * (std::abs(p.gain[i]) +
                  (aversion * p.specific_var[i] + (p.ridge ? p.ridge[i] : 0)) * size);
    }
    for (int j = 0; j < q; ++j) totals[j] -= p.offset[j];
  }

 private:
  void gather_diagonal(Index first) {
    const Problem<T>& p = *problem;
    Stream<T>{p.specific_var}.gather(source, first, count, aversion, diagonal.at(first));
    for (Index i = first; p.ridge && i < count; ++i) diagonal[i] += p.ridge[source[i]];
  }

  Measurement<T> measurement() const {
    const T* gain = segments.count > 1 ? plain_gain_ : segments.gains;
    return {*problem, checks, segments, curves, factor_vol, diagonal, gain, count, aversion > 0};
  }

  void measure() {
    scales = measurement().scales();
    if (wide_) measurement().widen(scales);
  }

  bool wide_ = false;
  Buffer<T> plain_gain_;  // the gains before the kinks' costs are taken off
  Buffer<T> theta_;
  Buffer<int32_t> index_;
};

}  // namespace factorqp
