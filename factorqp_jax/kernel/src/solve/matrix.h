// The matrix M, without the caps, on the variables of a working set: the twin
// of solver/xla/matrix.py.
#pragma once

#include "algebra/cholesky.h"
#include "algebra/hessian.h"
#include "solve/checks.h"
#include "solve/layout.h"

namespace factorqp {

template <class T>
class Matrix {
  static constexpr int W = kLanes<T>;

 public:
  // `stride` is that of the Hessian, which also has the caps.
  SELDOM Matrix(Index n, int q, int m, bool dense, Index stride)
      : cholesky(q, dense, stride),
        layout(q + m),
        q_(q),
        m_(m),
        k_(q + m),
        stride_(stride),
        panels_(n, k_),
        source_(n),
        index_(n),
        weights_(n),
        change_(n),
        gram_(k_ * stride_),
        peak_(k_),
        prices_(stride_, 0),
        stored_(stride_, 0),
        spare_((W + 1) * stride_, 0) {}

  Cholesky<T> cholesky;
  Layout<T> layout;

  void prefetch(const Upcoming<T>& arrays) { panels_.ahead = Prefetch(arrays); }

  // Rows [first, last) become the variables that `source` lists, and the matrix
  // ends there.
  void gather(const Problem<T>& p, const Checks<T>& checks, const int32_t* source, Index first,
              Index last) {
    if (first == 0) clear_gram();
    std::fill(weights_.at(first), weights_.at(padded<T>(last)), 0);
    // Scenarios that share M often begin with the same variables, which are still in place.
    if (std::exchange(version_, layout.version) == layout.version) {
      const int32_t* end = source + std::max(first, std::min(last, count_));
      first = std::mismatch(source + first, end, source_.at(first)).first - source;
    }
    std::copy(source + first, source + last, source_.at(first));
    count_ = last;
    panels_.width = layout.width;
    first &= -W;
    copy_loadings(p.n, source, first, last);
    for (int j : layout.own) {
      T* column = panels_.at(first, layout.place[q_ + j]);
      checks.row(j).gather(source, first, last, 1, column, layout.width * W);
    }
    slots_.gather(layout.slots, source, first, last);
  }

  // The coefficients of the stored columns in B prices + Cᵀ duals, where a null
  // part is zero. `Absolute` takes |duals|. They hold until the next product.
  template <bool Absolute = false>
  const T* coefficients(const T* prices, const T* duals) {
    T* stored = stored_;
    const int *place = layout.place.data(), q = q_, in_order = prices && layout.dense == q ? q : 0;
    for (int j = 0; j < k_; j += W)
      store(stored + j, j < in_order ? head<T>(q - j, load(prices + j)) : Vec<T>{});
    for (int j = in_order; prices && j < q; ++j) stored[place[j]] = prices[j];
    for (int j = 0; duals && j < m_; ++j)
      stored[place[q + j]] += Absolute ? std::abs(duals[j]) : duals[j];
    return stored;
  }

  // Lθ for z = (θ, λ). It holds until the next call.
  const T* prices(const T* z) {
    cholesky.times(z, prices_);
    return prices_;
  }

  // out = B prices + Cᵀ duals, from row `first` on. `Absolute` takes |B| and
  // |C|.
  template <bool Absolute = false>
  void spread(const T* prices, const T* duals, T* out, Index first = 0) {
    const T* z = coefficients<Absolute>(prices, duals);
    const int left = prices ? 0 : std::min(layout.leftmost, layout.width - 1);
    panels_.template multiply<Absolute>(first, count_, left, duals ? layout.width : layout.dense, z,
                                        out);
    slots_.template add_product<Absolute>(first, count_, z, out);
  }

  // out = Mᵀz.
  void scores(const T* z, T* out) { spread(prices(z), z + q_, out); }

  // out = (Bᵀv, C v).
  void totals(const T* v, T* out) {
    sum_stored<false>(v, 0, layout.natural ? out : stored_.at());
    for (int j = 0; !layout.natural && j < k_; ++j) out[j] = stored_[layout.place[j]];
  }

  // out = |C| |v|.
  void row_terms(const T* v, T* out) {
    sum_stored<true>(v, layout.leftmost, stored_);
    for (int j = 0; j < m_; ++j) out[j] = stored_[layout.place[q_ + j]];
  }

  // The upper triangle of out = M diag(weights) Mᵀ. Few weights change from one
  // step to the next, so the Gram matrix is updated, unless that would be
  // slower or cancel too many digits.
  void hessian(const T* weights, T* out) {
    T *held = weights_, *change = change_;
    decltype(Vec<T>{} > 0) used = {};
    const Index changed = list_where<T>(count_, index_, [=, &used](Index i) {
      const Vec<T> now = load(weights + i), difference = now - load(held + i);
      store(change + i, difference);
      store(held + i, now);
      used -= now != 0;
      return difference != 0;
    });
    if (changed > total(used) || !add_gram(change, changed)) {
      clear_gram();
      add_gram(weights, list_nonzero(count_, index_, weights));
    }
    whiten(out);
  }

  // Does as `hessian` does, for weights that are unlike the last. The two cannot be mixed. If all
  // the weights are zero, it writes nothing and returns false.
  bool fresh_hessian(const T* weights, T* out) {
    const Index used = list_nonzero(count_, index_, weights);
    if (!used) return false;
    clear_gram();
    add_gram(weights, used);
    whiten(out);
    return true;
  }

 private:
  void whiten(T* out) {
    if (!layout.natural || cholesky.dense()) mirror();
    cholesky.whiten(gram_, layout.place.data(), layout.stored, layout.natural, k_, out);
  }

  void copy_loadings(Index n, const int32_t* source, Index first, Index last) {
    const T* loadings = layout.loadings;
    const Index width = layout.dense;
    const Index whole = n - (padded<T>(width) + width - 1) / width;  // rows with room to read past
    for (Index i = first; i < last; i += W) {
      const T* rows[W];
      bool safe = i + W <= last;
#pragma GCC unroll 16
      for (int r = 0; r < W; ++r) {
        rows[r] = loadings + source[i + r] * width;
        safe &= source[i + r] < whole;
      }
      for (int r = 0; !safe && r < W; ++r) {
        T* spare = spare_.at(r * stride_);
        if (i + r >= last)
          rows[r] = spare_.at(W * stride_);
        else if (source[i + r] >= whole) {
          std::copy_n(rows[r], width, spare);
          rows[r] = spare;
        }
      }
      panels_.set_rows(i, rows, width);
    }
  }

  template <bool Absolute>
  void sum_stored(const T* v, int left, T* out) {
    panels_.template total<Absolute>(count_, left, v, out);
    slots_.template total<Absolute>(count_, layout.width, layout.stored, v, index_, out);
  }

  void clear_gram() {
    for (Index j = 0; j < layout.stored * stride_; j += W) store(gram_.at(j), Vec<T>{});
    for (Index j = 0; j < stride_; j += W) store(peak_.at(j), Vec<T>{});
  }

  // Returns whether no pivot has fallen far below its peak. A factor's pivot
  // includes 1/variance.
  bool add_gram(const T* weights, Index used) {
    panels_.add_gram(count_, weights, index_, used, gram_, stride_);
    if (slots_.depth)
      slots_.add_gram(panels_, {layout.loadings, layout.dense, source_}, weights, index_, used,
                      gram_, stride_);
    const T* vols = cholesky.vols();
    bool accurate = true;
    for (int j = 0; j < k_; ++j) {
      const T entry = gram_[layout.place[j] * (stride_ + 1)];
      const T excess = (peak_[j] = larger(peak_[j], entry)) - 8 * entry;
      accurate &= j < q_ ? excess * vols[j] * vols[j] <= 8 : excess <= 0;
    }
    return accurate;
  }

  // Fills both triangles of the Gram matrix. The panels keep the upper triangle of theirs, and the
  // slots keep whole rows.
  void mirror() {
    T* gram = gram_;
    const Index stride = stride_, width = layout.width, stored = layout.stored;
    for (Index j = 0; j < width; ++j) {
      for (Index i = j + 1; i < width; ++i) gram[i * stride + j] = gram[j * stride + i];
      for (Index i = width; i < stored; ++i) gram[j * stride + i] = gram[i * stride + j];
    }
  }

  const int q_, m_, k_;
  const Index stride_;
  Index count_ = 0, version_ = 0;
  Panels<T> panels_;
  Slots<T> slots_;
  Buffer<int32_t> source_, index_;
  Buffer<T> weights_;  // those that gram_ holds
  Buffer<T> change_, gram_, peak_, prices_, stored_;
  Buffer<T> spare_;  // copies of the last rows of B, and a row of zeros
};

}  // namespace factorqp
