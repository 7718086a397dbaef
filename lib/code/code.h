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
#include "lib/code/matrix.h"

namespace weft {

class Code {
 public:
  Code(std::string name, Matrix matrix);

  [[nodiscard]] const std::string& name() const { return name_; }  // As --code takes it.
  [[nodiscard]] u32 width() const { return matrix_.width; }
  [[nodiscard]] u32 elements() const { return matrix_.elements; }
  [[nodiscard]] u32 positions() const { return width() * elements(); }
  [[nodiscard]] u32 data_elements() const { return matrix_.data_elements; }
  // Any this many strips can be lost.
  [[nodiscard]] u32 tolerance() const { return matrix_.tolerance; }
  // The last strips, which a healthy read never touches. None if every strip serves reads.
  [[nodiscard]] u32 check_strips() const;

  [[nodiscard]] const Matrix& matrix() const { return matrix_; }
  [[nodiscard]] const Entries& column(u32 position) const { return matrix_.columns[position]; }
  [[nodiscard]] u8 coefficient(u32 data, u32 position) const;
  // The first position that holds this data element as it is, if any does.
  [[nodiscard]] std::optional<u32> home(u32 data) const {
    return homes_[data] == kNoHome ? std::nullopt : std::optional<u32>(homes_[data]);
  }
  [[nodiscard]] bool is_home(u32 position) const {
    return is_plain(column(position)) && homes_[column(position)[0].index] == position;
  }
  // Whether all data can be computed without these positions.
  [[nodiscard]] bool survives(const Bits& lost) const;

  // At most 160 KiB. decode() is safe on any input, and quick. Equal inputs share one object.
  void encode(Encoder& out) const;
  static Result<std::shared_ptr<const Code>> decode(Decoder& in);

 private:
  static constexpr u32 kNoHome = ~u32{0};

  static Result<std::shared_ptr<const Code>> parse(Decoder& in);

  std::string name_;
  Matrix matrix_;
  std::vector<u32> homes_;
};

using CodePtr = std::shared_ptr<const Code>;

// `name` is a value of --code. A width at which it does not exist is an error that names the
// nearest at which it does.
Result<CodePtr> make_code(std::string_view name, u32 width);

// Every width at which make_code() succeeds, ascending and never empty; or what is wrong with the
// name or its file. Takes milliseconds, but up to a second for a file or a very dense code.
Result<std::vector<u32>> code_widths(std::string_view name);

// Of ascending `widths`, the next below `width` and the next above it, where there are such.
std::vector<u32> nearest_widths(const std::vector<u32>& widths, u32 width);

}  // namespace weft
