// The sparse columns of a tall matrix. Each row has `depth` slots of a column
// and a value.
#pragma once

#include "algebra/panels.h"

namespace factorqp {

template <class T>
class Slots {
  static constexpr int W = kLanes<T>;

 public:
  int depth = 0;

  // Removes every slot. One that is added holds zeros in the column `unused`.
  void reset(Index rows, int unused) {
    depth = 0;
    rows_ = padded<T>(rows);
    unused_ = unused;
    columns_.clear();
    values_.clear();
  }

  // `slot` is at most the depth.
  void set(Index i, int slot, int column, T value) {
    if (slot == depth) {
      columns_.resize(++depth * rows_, unused_);
      values_.resize(depth * rows_);
    }
    columns_[slot * rows_ + i] = column;
    values_[slot * rows_ + i] = value;
  }

  std::pair<int, T> entry(Index i, int slot) const {
    return {columns_[slot * rows_ + i], values_[slot * rows_ + i]};
  }

  // Rows [first, last) become the rows of `all` that `source` lists, and the
  // vector ends in zeros.
  void gather(const Slots& all, const int32_t* source, Index first, Index last) {
    depth = all.depth;
    rows_ = all.rows_;
    if (!depth) return;
    columns_.resize(rows_ * depth);
    values_.resize(rows_ * depth);
    for (Index slot = 0; slot < rows_ * depth; slot += rows_) {
      for (Index i = first; i < padded<T>(last); ++i) {
        columns_[slot + i] = all.columns_[slot + source[i]];
        values_[slot + i] = i < last ? all.values_[slot + source[i]] : 0;
      }
    }
  }

  // out += M z on the whole vectors that cover rows [first, last). `Absolute`
  // takes |M|.
  template <bool Absolute>
  void add_product(Index first, Index last, const T* z, T* out) const {
    for (Index slot = 0; slot < rows_ * depth; slot += rows_) {
      const T* values = &values_[slot];
      const int32_t* columns = &columns_[slot];
      for (Index i = first; i < last; i += W) {
        const Vec<T> value = Absolute ? magnitude(load(values + i)) : load(values + i);
        store(out + i, load(out + i) + value * pick(z, columns + i));
      }
    }
  }

  // out = Mᵀv on the first `count` rows and columns [left, right). `Absolute`
  // takes |M| and |v|.
  template <bool Absolute>
  void total(Index count, int left, int right, const T* v, int32_t* scratch, T* out) {
    if (!depth) return;
    sums_.assign(right, 0);
    const Index used = list_nonzero(count, scratch, v);
    for (Index slot = 0; slot < rows_ * depth; slot += rows_) {
      for (const int32_t* i = scratch; i < scratch + used; ++i) {
        const T term = values_[slot + *i] * v[*i];
        sums_[columns_[slot + *i]] += Absolute ? std::abs(term) : term;
      }
    }
    std::copy(sums_.begin() + left, sums_.end(), out + left);
  }

  // Adds these columns' rows of Σ weights[i] Mᵢ Mᵢᵀ, for i in index, where M = (dense, these). The
  // first columns of `dense` are also in `lead`, by rows, with room to read past the last.
  __attribute__((noinline)) void add_gram(const Panels<T>& dense, Lines<T> lead, const T* weights,
                                          const int32_t* index, Index used, T* gram,
                                          Index stride) const {
    const Index rows = rows_, end = rows * depth, width = dense.width,
                last = (lead.stride - 1) & -W;
    const Mask<T> tail = lanes<T>() < T(lead.stride - last);
    for (Index slot = 0; slot < end; slot += rows) {
      auto each = [=, values = &values_[slot], columns = &columns_[slot]](auto visit) {
        for (const int32_t* i = index; i < index + used; ++i)
          visit(*i, weights[*i] * values[*i], gram + columns[*i] * stride);
      };
      each([=](Index i, T weight, T* row) {
        const T* from = lead.data + lead.order[i] * lead.stride;
        for (Index j = 0; j < last; j += W) store(row + j, load(row + j) + weight * load(from + j));
        store(row + last, load(row + last) + (tail ? weight * load(from + last) : Vec<T>{}));
      });
      for (Index j = lead.stride; j < width; ++j)
        each([&](Index i, T weight, T* row) { row[j] += weight * dense.row(i)[j * W]; });
      for (Index other = 0; other < end; other += rows) {
        each([values = &values_[other], columns = &columns_[other]](Index i, T weight, T* row) {
          row[columns[i]] += weight * values[i];
        });
      }
    }
  }

 private:
  Index rows_ = 0;
  int unused_ = 0;
  std::vector<int32_t> columns_;
  std::vector<T> values_;
  std::vector<double> sums_;
};

}  // namespace factorqp
