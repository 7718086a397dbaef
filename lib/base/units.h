// Sizes, and the quantities that would corrupt data if one were taken for another.
#pragma once

#include <chrono>
#include <compare>
#include <cstddef>
#include <cstdint>
#include <span>

namespace weft {

using u8 = std::uint8_t;
using u16 = std::uint16_t;
using u32 = std::uint32_t;
using u64 = std::uint64_t;

using Bytes = std::span<u8>;
using ConstBytes = std::span<const u8>;
using Duration = std::chrono::nanoseconds;

inline constexpr u64 kKiB = u64{1} << 10;
inline constexpr u64 kMiB = u64{1} << 20;
inline constexpr u64 kGiB = u64{1} << 30;
inline constexpr u64 kTiB = u64{1} << 40;

inline constexpr u64 kSectorSize = 512;
inline constexpr u64 kBlockSize = 4096;
inline constexpr u32 kMaxMembers = 255;

// A position on one scale. Distances are plain numbers; positions on other scales do not convert.
template <typename Tag, typename Number>
struct Quantity {
  Number value = 0;

  constexpr Quantity() = default;
  constexpr explicit Quantity(Number number) : value(number) {}

  constexpr auto operator<=>(const Quantity&) const = default;
  constexpr Quantity operator+(Number distance) const { return Quantity(value + distance); }
  constexpr Quantity operator-(Number distance) const { return Quantity(value - distance); }
  constexpr Number operator-(Quantity other) const { return value - other.value; }
  constexpr Quantity& operator+=(Number distance) { return *this = *this + distance; }
  constexpr Quantity& operator++() { return *this += 1; }
};

using Slot = Quantity<struct SlotTag, u32>;                  // A member's place in a layout.
using Stripe = Quantity<struct StripeTag, u64>;              // A stripe's number.
using Row = Quantity<struct RowTag, u64>;                    // A strip's index on its member.
using ArrayOffset = Quantity<struct ArrayOffsetTag, u64>;    // Bytes into the export.
using ArrayBlock = Quantity<struct ArrayBlockTag, u64>;      // Blocks into the export.
using MemberOffset = Quantity<struct MemberOffsetTag, u64>;  // Bytes into a member.
using MemberBlock = Quantity<struct MemberBlockTag, u64>;    // Blocks into a member's data area.

constexpr u64 divide_up(u64 value, u64 unit) { return (value + unit - 1) / unit; }
constexpr u64 round_up(u64 value, u64 unit) { return divide_up(value, unit) * unit; }
constexpr u64 round_down(u64 value, u64 unit) { return value / unit * unit; }

}  // namespace weft
