// The jobs on each side of a sweep's solves: from XLA's buffers to one scenario's or slice's data.
#pragma once

#include "ffi/buffers.h"
#include "ffi/routines.h"

namespace factorqp {

struct Normals {
  SELDOM Normals(Named& in, Named& out) : real(out.type("")) {
    key = in.take("key", ffi::DataType::U32);
    result = out.take("", real);
  }

  template <class T>
  bool run(ffi::ThreadPool& pool) const {
    return for_each_member(pool, result, 8 * (result.size + 8), [&] {
      return [&](const Position& at) {
        draw_normals(key.at<uint32_t>(at), result.size, result.at<T>(at));
      };
    });
  }

  const ffi::DataType real;
  Operand key, result;
};

struct Multiples {
  SELDOM Multiples(Named& in, Named& out) : real(in.type("base")) {
    key = in.take("key", ffi::DataType::U32);
    table = in.take("table", real);
    base = in.take("base", real);
    result = out.take("", real);
    if (table.size != 1 << 16)
      throw std::invalid_argument("The native kernel cannot serve: the table has another size");
  }

  template <class T>
  bool run(ffi::ThreadPool& pool) const {
    return for_each_member(pool, result, 2 * base.size, [&] {
      return [&](const Position& at) {
        draw_multiples<T>({key.at<uint32_t>(at), table.at<T>(at), base.at<T>(at), base.size},
                          result.at<T>(at));
      };
    });
  }

  const ffi::DataType real;
  Operand key, table, base, result;
};

struct Summations {
  SELDOM Summations(Named& in, Named& out) : real(in.type("weights")) {
    weights = in.take("weights", real);
    counted = in.take("counted", kFlag);
    centre = in.take("centre", real);
    total = out.take("total", real);
    squares = out.take("squares", real);
    held = out.take("held", kWhole);
    holdings = out.take("holdings", kWhole);
  }

  template <class T>
  bool run(ffi::ThreadPool& pool) const {
    return for_each_member(pool, total, weights.size, [&] {
      return [&](const Position& at) {
        sum_slice<T>(
            {weights.at<T>(at), centre.at<T>(at), counted.at<bool>(at), counted.size, centre.size},
            {total.at<T>(at), squares.at<T>(at), held.at<int32_t>(at), holdings.at<int32_t>(at)});
      };
    });
  }

  const ffi::DataType real;
  Operand weights, counted, centre, total, squares, held, holdings;
};

}  // namespace factorqp
