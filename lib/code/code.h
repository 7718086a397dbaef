// A code is a generator matrix over GF(256), polynomial 0x11D.
//
// A stripe has width() strips of elements() elements. Position strip * elements() + row holds the
// sum over the data elements d of coefficient(d, position) * d.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "lib/base/codec.h"
#include "lib/base/result.h"
#include "lib/code/bits.h"

namespace weft {

class Code {
 public:
  [[nodiscard]] const std::string& name() const;  // As --code takes it.
  [[nodiscard]] u32 width() const;
  [[nodiscard]] u32 elements() const;
  [[nodiscard]] u32 positions() const;
  [[nodiscard]] u32 data_elements() const;
  // Any this many strips can be lost.
  [[nodiscard]] u32 tolerance() const;
  [[nodiscard]] u8 coefficient(u32 data, u32 position) const;
  // The first position that holds this data element as it is, if any does.
  [[nodiscard]] std::optional<u32> home(u32 data) const;
  // Whether all data can be computed without these positions.
  [[nodiscard]] bool survives(const Bits& lost) const;

  // At most 160 KiB. decode() is safe on any input, and quick.
  void encode(Encoder& out) const;
  static Result<std::shared_ptr<const Code>> decode(Decoder& in);
};

using CodePtr = std::shared_ptr<const Code>;

// `name` is a value of --code.
Result<CodePtr> make_code(std::string_view name, u32 width);

}  // namespace weft
