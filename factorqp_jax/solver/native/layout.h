// How M = (B, Cᵀ) is stored. Real risk models and their limits have two kinds
// of redundancy:
//
// - A limit on a factor exposure repeats a column of B, as does the budget
// where there is a market
//   factor. Such a row is stored once.
// - An asset is in one industry of many, so those columns are mostly zeros.
// They are kept in slots.
//
// The stored columns are B's dense ones, then the rows of their own, then B's
// sparse ones.
#pragma once

#include <numeric>

#include "slots.h"

namespace factorqp {

template <class T>
class Layout {
 public:
  explicit Layout(int k) : place(k) {}

  std::vector<int> place;       // the stored column for each column of M
  std::vector<int> own;         // the rows that repeat no column of B
  int dense = 0;                // the number of B's dense columns
  int width = 0;                // those and the rows of their own
  int stored = 0;               // those and the sparse columns
  int leftmost = 0;             // the least place of a row
  bool natural = true;          // whether place[j] is j
  const T* loadings = nullptr;  // B's dense columns, by rows
  Slots<T> slots;               // its sparse ones

  // Whatever the batch shares is arranged once.
  void arrange(const Problem<T>& p) {
    if (p.loadings == given_loadings_ && p.rows == given_rows_) return;
    given_loadings_ = loadings = p.loadings, given_rows_ = p.rows;
    own.clear();
    int* repeated = &place[p.q];
    for (int j = 0; j < p.linear; ++j) {
      repeated[j] = 0;
      while (repeated[j] < p.q && !repeats(p, p.rows[j], repeated[j])) ++repeated[j];
      if (repeated[j] == p.q) repeated[j] += own.size(), own.push_back(j);
    }
    stored = p.q + own.size(), dense = p.q, slots.depth = 0;
    std::iota(&place[0], &place[p.q], 0);
    if (has_many_zeros(p)) split(p);
    width = dense + own.size();
    for (int j = 0; j < p.linear; ++j)
      repeated[j] = repeated[j] < p.q ? place[repeated[j]] : repeated[j] - p.q + dense;
    leftmost = *std::min_element(repeated, repeated + p.linear);
    natural = width == p.q + p.linear;
  }

 private:
  static constexpr int kGlance = 16;  // the rows that decide whether B is worth a closer look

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
    std::vector<int32_t> filled(q), is_sparse(q);
    for (const T* row = p.loadings; row < p.loadings + p.n * q; row += q) {
      for (int j = 0; j < q; ++j) filled[j] += row[j] != 0;
    }
    std::vector<int> kept, moved;
    for (int j = 0; j < q; ++j) {
      is_sparse[j] = j > 0 && filled[j] <= p.n / 4;
      (is_sparse[j] ? moved : kept).push_back(j);
    }
    int depth = 0;
    for (const T* row = p.loadings; row < p.loadings + p.n * q; row += q) {
      int used = 0;
      for (int j = 0; j < q; ++j) used += is_sparse[j] & (row[j] != 0);
      depth = std::max(depth, used);
    }
    if (depth == 0 || 6 * depth > int(moved.size())) return;

    dense = kept.size();
    for (int j = 0; j < dense; ++j) place[kept[j]] = j;
    for (size_t j = 0; j < moved.size(); ++j) place[moved[j]] = stored - moved.size() + j;
    narrow_.resize(p.n * dense), loadings = narrow_.data();
    slots.reset(p.n, depth, stored - 1);
    for (Index i = 0; i < p.n; ++i) {
      const T* row = p.loadings + i * q;
      for (int j = 0; j < dense; ++j) narrow_[i * dense + j] = row[kept[j]];
      int used = 0;
      for (int j : moved) {
        if (row[j] != 0) slots.set(i, used++, place[j], row[j]);
      }
    }
  }

  const T* given_loadings_ = nullptr;
  std::vector<const T*> given_rows_;
  std::vector<T> narrow_;
};

}  // namespace factorqp
