// How M = (B, Cᵀ) is stored. Real risk models and their limits have two kinds of redundancy:
//
// - A limit on a factor exposure repeats a column of B, as does the budget where there is a market
//   factor. Such a row is stored once.
// - An asset is in one industry of many, so those columns are mostly zeros. They are kept in slots.
//
// The stored columns are B's dense ones, then the rows that repeat none, then B's sparse ones.
#pragma once

#include <numeric>

#include "algebra/sparse_columns.h"

namespace factorqp {

template <class T>
class Layout {
 public:
  explicit Layout(int k) : place(padded<T>(k)) {}

  std::vector<int32_t> place;   // the stored column for each column of M
  std::vector<int> own;         // the rows that repeat no column of B
  int dense = 0;                // the number of B's dense columns
  int width = 0;                // those and the rows of their own
  int stored = 0;               // those and the sparse columns
  int leftmost = 0;             // the least place of a row
  bool natural = true;          // whether place[j] is j
  const T* loadings = nullptr;  // B's dense columns, by rows
  Slots<T> slots;               // its sparse ones

  Index version = 0;  // changes with M

  // Whatever the batch shares is arranged once.
  void arrange(const Problem<T>& p) {
    if (p.loadings == given_loadings_ && p.rows == given_rows_) return;
    ++version;
    given_loadings_ = loadings = p.loadings;
    given_rows_ = p.rows;
    own.clear();
    int* repeated = &place[p.q];
    for (int j = 0; j < p.linear; ++j) {
      repeated[j] = 0;
      while (repeated[j] < p.q && !repeats(p, p.rows[j], repeated[j])) ++repeated[j];
      if (repeated[j] == p.q) {
        repeated[j] += own.size();
        own.push_back(j);
      }
    }
    stored = p.q + own.size();
    dense = p.q;
    slots.depth = 0;
    std::iota(&place[0], &place[p.q], 0);
    if (has_many_zeros(p)) split(p);
    width = dense + own.size();
    for (int j = 0; j < p.linear; ++j)
      repeated[j] = repeated[j] < p.q ? place[repeated[j]] : repeated[j] - p.q + dense;
    leftmost = *std::min_element(repeated, repeated + p.linear);
    natural = width == p.q + p.linear;
  }

 private:
  static constexpr int kGlance = 16;   // the rows that decide whether B is worth a closer look
  static constexpr int kSurvey = 256;  // and about those that decide which columns are sparse

  static bool repeats(const Problem<T>& p, const T* row, int column) {
    for (Index i = 0; i < p.n; ++i) {
      if (row[i] != p.loadings[i * p.q + column]) return false;
    }
    return true;
  }

  static bool has_many_zeros(const Problem<T>& p) {
    return p.q >= 16 && p.n >= 4 * kGlance &&
           3 * std::count(p.loadings, p.loadings + kGlance * p.q, 0) > kGlance * p.q;
  }

  // Moves the sparse columns to slots, unless some variable would need too many
  // of them.
  void split(const Problem<T>& p) {
    const int q = p.q;
    std::vector<int32_t> filled(q);
    const Index step = p.n / kSurvey | 1;
    for (Index i = 0; i < p.n; i += step) {
      for (int j = 0; j < q; ++j) filled[j] += p.loadings[i * q + j] != 0;
    }
    std::vector<int> kept, moved;
    for (int j = 0; j < q; ++j) (j > 0 && filled[j] <= p.n / step / 4 ? moved : kept).push_back(j);
    std::vector<int32_t> to(q), found(q);
    for (size_t j = 0; j < kept.size(); ++j) to[kept[j]] = j;
    for (size_t j = 0; j < moved.size(); ++j) to[moved[j]] = stored - moved.size() + j;
    narrow_.resize(p.n * kept.size() + kLanes<T>);
    slots.reset(p.n, stored - 1);
    T* out = narrow_.data();
    for (Index i = 0; i < p.n; ++i) {
      const T* row = p.loadings + i * q;
      for (int j : kept) *out++ = row[j];
      int used = 0;
      for (int j : moved) {
        found[used] = j;
        used += row[j] != 0;
      }
      if (6 * used > int(moved.size())) return slots.reset(p.n, 0);
      for (int e = 0; e < used; ++e) slots.set(i, e, to[found[e]], row[found[e]]);
    }
    if (!slots.depth) return;
    std::copy(to.begin(), to.end(), place.begin());
    dense = kept.size();
    loadings = narrow_.data();
  }

  const T* given_loadings_ = nullptr;
  std::vector<const T*> given_rows_;
  std::vector<T> narrow_;
};

}  // namespace factorqp
