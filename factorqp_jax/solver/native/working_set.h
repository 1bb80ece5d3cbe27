// A packed copy of the variables that may move, and the matrix M on them (see ../matrix.py).
#pragma once

#include "linalg.h"
#include "screen.h"

namespace factorqp {

// What the variables outside the working set, all at a bound, add to the sums over variables.
template <class T>
struct Outside {
  explicit Outside(int k) : totals(padded<T>(k), 0), terms(padded<T>(k), 0) {}
  Buffer<T> totals;              // Σ v Mᵢ, less the offset
  Buffer<T> terms;               // Σ |v Mᵢ|
  T size = 0, largest = 0;       // Σ|v| and max|v|
  T gradient = 0, specific = 0;  // Σ|v|(|gain| + diagonal |v|) and Σ d v²
};

template <class T>
class WorkingSet {
 public:
  WorkingSet(Index n, int q, int m, bool dense)
      : q(q),
        m(m),
        k(q + m),
        stride(padded<T>(k)),
        root(q, dense),
        screen(m),
        factor(k),
        outside(k),
        source(n),
        matrix((n + kLanes<T>)*stride),
        diagonal(n),
        gain(n),
        lower(n),
        upper(n),
        factor_vol(n),
        weight_(n),
        index_(n),
        change_(n),
        gram_(stride * stride),
        peak_(k),
        padded_(stride, 0) {}

  const int q, m, k;
  const Index stride;
  const Problem<T>* problem = nullptr;
  Root<T> root;
  Screen<T> screen;
  Factor<T> factor;
  Outside<T> outside;
  Prefetch ahead;

  // The arrays are filled to a whole number of vectors with variables that are fixed at zero.
  Index count = 0;
  Buffer<int32_t> source;  // each variable's position in the problem
  Buffer<T> matrix;        // rows (Bᵢ, Cᵢ)
  Buffer<T> diagonal, gain, lower, upper, factor_vol;
  T size = 0, least_var = 0, typical_gain = 0, gradient = 0;  // the Scales of ../certificate.py

  Index filled() const { return (count + kLanes<T> - 1) / kLanes<T> * kLanes<T>; }

  // Copies the variables source[first, last). One in a sample stands for `multiple` of its kind.
  void gather(Index first, Index last, T multiple = 1) {
    constexpr int W = kLanes<T>;
    const Problem<T>& p = *problem;
    const int32_t* from = source;
    count = last;
    switch (stride / W) {
      case 1:
        copy_rows<1>(first, last);
        break;
      case 2:
        copy_rows<2>(first, last);
        break;
      case 3:
        copy_rows<3>(first, last);
        break;
      default:
        copy_rows<0>(first, last);
    }
    const T *specific = p.specific_var, *gains = p.gain, *lows = p.lower, *highs = p.upper;
    const T scale = p.aversion / multiple;
    for (Index i = first; i < last; ++i) {
      const Index j = from[i];
      diagonal[i] = scale * specific[j], gain[i] = gains[j];
      lower[i] = multiple * lows[j], upper[i] = multiple * highs[j];
    }
    for (Index i = first; p.ridge && i < last; ++i) diagonal[i] += p.ridge[from[i]] / multiple;
    std::fill(matrix.at(count * stride), matrix.at(filled() * stride), 0);
    for (Index i = count; i < filled(); ++i) diagonal[i] = gain[i] = lower[i] = upper[i] = 0;
    if (first == 0) std::fill_n(gram_.at(), stride * stride, 0), std::fill_n(peak_.at(), k, 0);
    std::fill(weight_.at(first), weight_.at(filled()), 0);
    first = first / W * W;
    multiply<true>(matrix.at(first * stride), stride, q, filled() - first, root.vols(),
                   factor_vol.at(first), ahead);
    measure();
  }

  // Sums the variables outside the set, given all values with zeros for those inside, or null.
  void sum_outside(const T* values) {
    const Problem<T>& p = *problem;
    T* __restrict totals = outside.totals, * __restrict terms = outside.terms;
    std::fill_n(totals, stride, 0), std::fill_n(terms, stride, 0);
    outside.size = outside.largest = outside.gradient = outside.specific = 0;
    const Index body = values ? p.n / kLanes<T> * kLanes<T> : 0;
    Index used = list_where<T>(body, index_, [values](Index i) { return load(values + i) != 0; });
    for (Index i = body; values && i < p.n; ++i) index_[used] = i, used += values[i] != 0;
    for (Index entry = 0; entry < used; ++entry) {
      const Index i = index_[entry];
      const T v = values[i], size = std::abs(v);
      const T* __restrict row = p.loadings + i * q;
      for (int j = 0; j < q; ++j) totals[j] += v * row[j], terms[j] += std::abs(v * row[j]);
      for (int j = 0; j < m; ++j)
        totals[q + j] += v * p.rows[j][i], terms[q + j] += std::abs(v * p.rows[j][i]);
      outside.specific += p.specific_var[i] * v * v;
      outside.size += size, outside.largest = larger(outside.largest, size);
      outside.gradient += size * (std::abs(p.gain[i]) + p.diagonal(i) * size);
    }
    for (int j = 0; j < q; ++j) totals[j] -= p.offset[j];
  }

  // out = B prices + Cᵀ duals, where a null part is zero. `Absolute` takes |B| and |C|.
  template <bool Absolute = false>
  void spread(const T* prices, const T* duals, T* out) {
    for (int j = 0; j < q; ++j) padded_[j] = prices ? prices[j] : 0;
    for (int j = 0; j < m; ++j)
      padded_[q + j] = !duals ? 0 : Absolute ? std::abs(duals[j]) : duals[j];
    const int skip = prices ? 0 : q / kLanes<T> * kLanes<T>;
    multiply<Absolute>(matrix.at(skip), stride, k - skip, filled(), padded_.at(skip), out, ahead);
  }

  // out = Mᵀz.
  void scores(const T* z, T* out) {
    root.times(z, padded_);
    spread(padded_, z + q, out);
  }

  // totals += (Bᵀv, C v), and the last m of terms += |C| |v|. Each v is within its bounds or a ray
  // of them.
  void add_totals(const T* v, T* totals, T* terms) {
    const Index used = list_nonzero(v);
    combine(matrix.at(), stride, 0, k, index_.at(), v, used, totals);
    if (terms && screen.nonnegative) {
      std::copy_n(totals + q, m, terms + q);
    } else if (terms)
      combine<true>(matrix.at(), stride, q, k, index_.at(), v, used, terms);
  }

  // Puts diag(I, 0) + M diag(weights) Mᵀ in `factor`. Few weights change from one step to the
  // next, so the Gram matrix is updated, unless that would be slower or cancel too many digits.
  void hessian(const T* weights) {
    T *held = weight_, *change = change_;
    decltype(Vec<T>{} > 0) used = {};
    const Index changed = list_where<T>(count, index_, [&](Index i) {
      const Vec<T> now = load(weights + i), difference = now - load(held + i);
      store(change + i, difference), store(held + i, now);
      used -= now != 0;
      return difference != 0;
    });
    bool rebuild = changed > total(used);
    if (!rebuild) {
      add_gram(matrix.at(), stride, k, index_.at(), change_.at(), changed, gram_.at());
      for (int j = 0; j < k; ++j) {
        peak_[j] = larger(peak_[j], gram_[j * (stride + 1)]);
        rebuild |= peak_[j] > 8 * gram_[j * (stride + 1)];
      }
    }
    if (rebuild) {
      std::fill_n(gram_.at(), stride * stride, 0);
      add_gram(matrix.at(), stride, k, index_.at(), weights, list_nonzero(weights), gram_.at());
      for (int j = 0; j < k; ++j) peak_[j] = gram_[j * (stride + 1)];
    }
    root.whiten(gram_, k, stride, factor.matrix());
  }

 private:
  // `Vectors` is the number of vectors in a row, or 0 if that is known only at run time.
  template <int Vectors>
  void copy_rows(Index first, Index last) {
    constexpr int W = kLanes<T>, kTile = 32;  // C is transposed in tiles that stay in cache
    const Problem<T>& p = *problem;
    const Index width = Vectors ? Vectors * W : stride, q = this->q;
    const Index whole = p.n - (width + q - 1) / q;  // the rows with room to read past their end
    const Index covered = Vectors ? width : padded<T>(q);
    const int32_t* from = source;
    const T* loadings = p.loadings;
    for (Index tile = first; tile < last; tile += kTile) {
      const Index end = std::min(tile + kTile, last);
      T* const rows = matrix;
      for (Index i = tile; i < end; ++i) {
        const T* in = loadings + from[i] * q;
        T* row = rows + i * width;
        if (from[i] >= whole) {
          std::fill(std::copy_n(in, q, row), row + width, 0);
          continue;
        }
        for (Index j = width - padded<T>(1); !Vectors && j < width; j += W)
          store(row + j, Vec<T>{});
        for (Index j = 0; j < covered; j += W)
          store(row + j, lanes<T>() < T(q - j) ? load(in + j) : Vec<T>{});
      }
      for (int j = 0; j < m; ++j) {
        const T* row = p.rows[j];
        for (Index i = tile; i < end; ++i) rows[i * width + q + j] = row[from[i]];
      }
    }
  }

  Index list_nonzero(const T* x) {
    return list_where<T>(count, index_, [x](Index i) { return load(x + i) != 0; });
  }

  void measure() {
    Vec<T> gains = {}, variances = {}, least = splat(kInf<T>);
    for (Index i = 0; i < count; i += kLanes<T>) {
      const Vec<T> vol = load(factor_vol.at(i)), variance = vol * vol + load(diagonal.at(i));
      gains += magnitude(load(gain.at(i))), variances += variance;
      least = variance > 0 ? smaller(least, variance) : least;
    }
    const T mean_var = total(variances) / larger<Index>(count, 1);
    typical_gain = total(gains) / larger<Index>(count, 1);
    T forced = screen.forced;
    for (int j = 0; j < m; ++j) {
      const T needed = std::abs(clip(T(0), problem->row_lower[j], problem->row_upper[j]));
      forced = larger(forced, or_zero(needed / screen.row_size(j)));
    }
    const T wanted = or_zero(typical_gain / mean_var), allowed = screen.allowed;
    size = forced > 0                                         ? forced
           : wanted > 0 && (wanted < allowed || allowed == 0) ? wanted
           : allowed > 0                                      ? allowed
                                                              : 1;
    gradient = typical_gain + mean_var * size;
    if (gradient == 0) gradient = 1;
    least_var = smaller(gradient / size, -greatest(-least));
  }

  Buffer<T> weight_;  // the weights that gram_ holds
  Buffer<int32_t> index_;
  Buffer<T> change_, gram_, peak_, padded_;
};

}  // namespace factorqp
