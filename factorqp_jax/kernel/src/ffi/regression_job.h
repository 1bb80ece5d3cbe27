// The job of regressing each date's returns across the assets.
#pragma once

#include "ffi/buffers.h"
#include "ffi/routines.h"

namespace factorqp {

struct Regressions {
  SELDOM Regressions(Named& in, Named& out) : real(in.type("returns")) {
    returns = in.take("returns", real);
    exposures = in.take("exposures", real);
    weights = in.take("weights", real);
    residuals = out.take("residuals", real);
    factors = out.take("factors", real);
    assets = out.take("assets", real);
    members = out.take("members", real);
    rank = out.take("rank", real);
  }

  template <class T>
  bool run(ffi::ThreadPool& pool) const {
    const Batch batch(residuals);
    const Index dates = returns.core[0], p = returns.core[1], q = exposures.core[2];
    return parallel_for(pool, batch.count * dates, p * (q + 2), [&] {
      return [&, engine = Regressing<T>::make(p, q), at = Position()](Index first,
                                                                      Index last) mutable {
        for (Index piece = first; piece < last; ++piece) {
          batch.locate(piece / dates, at);
          // An operand with one row has it for every date.
          auto row = [&](const Operand& table) {
            return table.at<T>(at) + piece % table.core[0] * (table.size / table.core[0]);
          };
          engine->regress({row(returns), row(exposures), row(weights)},
                          {row(residuals), row(factors), row(assets), row(members), row(rank)});
        }
      };
    });
  }

  const ffi::DataType real;
  Operand returns, exposures, weights, residuals, factors, assets, members, rank;
};

}  // namespace factorqp
