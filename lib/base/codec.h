// The encoding of every stored record: little-endian integers, LEB128 numbers, counted strings.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "lib/base/units.h"

namespace weft {

class Encoder {
 public:
  void fixed(u64 value, u32 size) {
    for (u32 i = 0; i < size; ++i) bytes_.push_back(static_cast<u8>(value >> (8 * i)));
  }
  void number(u64 value) {
    for (; value >= 0x80; value >>= 7) bytes_.push_back(static_cast<u8>(value | 0x80));
    bytes_.push_back(static_cast<u8>(value));
  }
  void raw(ConstBytes bytes) { bytes_.insert(bytes_.end(), bytes.begin(), bytes.end()); }
  void blob(ConstBytes bytes) {
    number(bytes.size());
    raw(bytes);
  }
  void text(std::string_view text) {
    blob({reinterpret_cast<const u8*>(text.data()), text.size()});
  }

  [[nodiscard]] const std::vector<u8>& bytes() const { return bytes_; }
  [[nodiscard]] std::vector<u8> take() { return std::move(bytes_); }

 private:
  std::vector<u8> bytes_;
};

// Safe on any input: after the first short or out-of-range field it yields zeros and is not ok().
class Decoder {
 public:
  explicit Decoder(ConstBytes bytes) : rest_(bytes) {}

  u64 fixed(u32 size) {
    u64 value = 0;
    const ConstBytes bytes = raw(size);
    for (size_t i = 0; i < bytes.size(); ++i) value |= u64{bytes[i]} << (8 * i);
    return value;
  }
  u64 number(u64 most = ~u64{0}) {
    u64 value = 0;
    for (u32 shift = 0; shift < 64; shift += 7) {
      const u64 byte = fixed(1);
      if (shift == 63 && byte > 1) break;
      value |= (byte & 0x7f) << shift;
      if (byte < 0x80) return require(value <= most) ? value : 0;
    }
    require(false);
    return 0;
  }
  u32 small(u32 most) { return static_cast<u32>(number(most)); }
  // The length of a list whose items take at least a byte each.
  size_t count() { return number(rest_.size()); }
  ConstBytes raw(size_t size) {
    if (!require(size <= rest_.size())) return {};
    const ConstBytes bytes = rest_.first(size);
    rest_ = rest_.subspan(size);
    return bytes;
  }
  ConstBytes blob() { return raw(count()); }
  std::string text() {
    const ConstBytes bytes = blob();
    return {bytes.begin(), bytes.end()};
  }

  // Fails the decoding unless `condition` holds. Returns ok().
  bool require(bool condition) {
    ok_ = ok_ && condition;
    return ok_;
  }
  [[nodiscard]] bool ok() const { return ok_; }
  [[nodiscard]] ConstBytes rest() const { return rest_; }
  [[nodiscard]] bool done() const { return ok_ && rest_.empty(); }

 private:
  ConstBytes rest_;
  bool ok_ = true;
};

}  // namespace weft
