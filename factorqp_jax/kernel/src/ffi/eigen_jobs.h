// The estimators' jobs: from XLA's buffers to one scenario's data.
#pragma once

#include "ffi/buffers.h"
#include "ffi/parallel.h"
#include "ffi/routines.h"

namespace factorqp {

// Throws unless every entry of an index is below `size`.
SELDOM inline void check_index(const Operand& index, Index size) {
  const int32_t* first = index.at<const int32_t>(Position(index.lead.size()));
  auto outside = [size](int32_t i) { return i < 0 || i >= size; };
  if (std::any_of(first, first + Batch(index).count * index.size, outside))
    throw std::invalid_argument("The native kernel cannot serve: an index is out of range");
}

struct Grams {
  SELDOM Grams(Named& in, Named& out) : real(in.type("table")) {
    table = in.take("table", real);
    centre = in.take("centre", real);
    scale = in.take("scale", real);
    index = in.take("index", kWhole);
    result = out.take("", real);
    check_index(index, table.core[0]);
  }

  template <class T>
  bool run(ffi::ThreadPool& pool) const {
    const Batch batch(result);
    const Deviations<T> shape{nullptr, nullptr, nullptr, nullptr, index.size, centre.size};
    const Index parts =
        std::clamp<Index>(pool.num_threads() / batch.count, 1, 1 + shape.order() / 128);
    const Index cost = shape.order() * shape.dates * shape.assets / (64 * parts) + 1;
    return parallel_for(pool, batch.count * parts, cost, [&] {
      return [&, engine = Multiplying<T>::make(shape), at = Position()](Index first,
                                                                        Index last) mutable {
        for (Index piece = first; piece < last; ++piece) {
          batch.locate(piece / parts, at);
          const Deviations<T> deviations{table.at<T>(at),       centre.at<T>(at), scale.at<T>(at),
                                         index.at<int32_t>(at), shape.dates,      shape.assets};
          engine->multiply(deviations, piece % parts, parts, result.at<T>(at));
        }
      };
    });
  }

  const ffi::DataType real;
  Operand table, centre, scale, index, result;
};

// The leading pairs of each matrix or, if they are given with a right-hand side, the shifted
// solves.
struct Spectra {
  SELDOM Spectra(Named& in, Named& out) : real(in.type("products")) {
    products = in.take("products", real);
    shift = in.take("shift", real, true);
    scale = in.take("scale", real, true);
    index = in.take("index", kWhole, true);
    rhs = in.take("rhs", real, true);
    Named& pairs = rhs.size ? in : out;
    values = pairs.take("values", real);
    vectors = pairs.take("vectors", real);
    result = rhs.size ? out.take("", real) : vectors;
    check_index(index, products.core[0]);
  }

  template <class T>
  bool run(ffi::ThreadPool& pool) const {
    const Index order = result.core[1];
    return for_each_member(pool, result, 4 * order * order, [&] {
      return [&, engine = Decomposing<T>::make(order, values.size)](const Position& at) {
        const Selection<T> from{products.at<T>(at),    shift.at<T>(at),  scale.at<T>(at),
                                index.at<int32_t>(at), products.core[0], order};
        if (rhs.size)
          engine->shifted(from, values.at<T>(at), vectors.at<T>(at), rhs.at<T>(at),
                          result.at<T>(at));
        else
          engine->leading(from, values.at<T>(at), vectors.at<T>(at));
      };
    });
  }

  const ffi::DataType real;
  Operand products, shift, scale, index, values, vectors, rhs, result;
};

}  // namespace factorqp
