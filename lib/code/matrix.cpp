#include "lib/code/matrix.h"

#include <algorithm>

namespace weft {
namespace {

// How a column is stored: the low two bits of its first number. The rest counts its entries.
constexpr u32 kBitmap = 1;  // Indexes are a bitmap, not a list of gaps.
constexpr u32 kScaled = 2;  // A coefficient follows for each; otherwise all are 1.
constexpr u32 kFormBits = 2;

void encode_column(const Entries& column, u32 data_elements, Encoder& out) {
  const size_t bitmap_size = divide_up(data_elements, 8);
  const bool dense = column.size() > bitmap_size;
  const bool scaled = std::ranges::any_of(column, [](Entry e) { return e.coefficient != 1; });
  out.number(column.size() << kFormBits | (dense ? kBitmap : 0) | (scaled ? kScaled : 0));
  if (dense) {
    std::vector<u8> bitmap(bitmap_size);
    for (const Entry entry : column) bitmap[entry.index / 8] |= 1U << (entry.index % 8);
    out.raw(bitmap);
  } else {
    u32 next = 0;
    for (const Entry entry : column) {
      out.number(entry.index - next);
      next = entry.index + 1;
    }
  }
  if (!scaled) return;
  for (const Entry entry : column) out.fixed(entry.coefficient, 1);
}

Entries decode_column(u32 data_elements, Decoder& in) {
  const u32 head = in.small(data_elements << kFormBits | kBitmap | kScaled);
  const u32 count = head >> kFormBits;
  Entries column;
  if ((head & kBitmap) != 0) {
    const ConstBytes bitmap = in.raw(divide_up(data_elements, 8));
    for (u32 i = 0; i < bitmap.size() * 8; ++i) {
      if ((bitmap[i / 8] >> (i % 8) & 1) != 0) column.push_back({static_cast<u16>(i), 1});
    }
  } else {
    for (u32 next = 0; column.size() < count && in.require(next < data_elements); ++next) {
      next += in.small(data_elements);
      column.push_back({static_cast<u16>(next), 1});
    }
  }
  in.require(column.size() == count && (column.empty() || column.back().index < data_elements));
  if ((head & kScaled) == 0) return column;
  for (Entry& entry : column) {
    entry.coefficient = static_cast<u8>(in.fixed(1));
    in.require(entry.coefficient != 0);
  }
  return column;
}

}  // namespace

void add_entry(Entries& entries, u32 index, u8 coefficient) {
  if (coefficient == 0) return;
  const bool last = entries.empty() || entries.back().index < index;
  const auto at =
      last ? entries.end() : std::ranges::lower_bound(entries, index, {}, &Entry::index);
  if (last || at->index != index) {
    entries.insert(at, {static_cast<u16>(index), coefficient});
    return;
  }
  at->coefficient ^= coefficient;
  if (at->coefficient == 0) entries.erase(at);
}

Matrix Matrix::blank(u32 width, u32 elements, u32 data_elements, u32 tolerance) {
  return {width, elements, data_elements, tolerance, std::vector<Entries>(u64{width} * elements)};
}

Matrix Matrix::systematic(u32 width, u32 elements, u32 checks) {
  Matrix matrix = blank(width, elements, (width - checks) * elements, checks);
  for (u32 data = 0; data < matrix.data_elements; ++data) add_entry(matrix.columns[data], data);
  return matrix;
}

void Matrix::encode(Encoder& out) const {
  for (const u32 number : {width, elements, data_elements, tolerance}) out.number(number);
  for (const Entries& column : columns) encode_column(column, data_elements, out);
}

Matrix Matrix::decode(Decoder& in) {
  const u32 width = in.small(kMaxMembers);
  const u32 elements = in.small(kMaxPositions);
  const u32 data_elements = in.small(kMaxPositions);
  const u32 tolerance = in.small(kMaxMembers);
  if (!in.require(tolerance < width && width * elements <= kMaxPositions && data_elements > 0 &&
                  data_elements <= (width - tolerance) * elements)) {
    return {};
  }
  Matrix matrix = blank(width, elements, data_elements, tolerance);
  for (Entries& column : matrix.columns) column = decode_column(data_elements, in);
  return in.ok() && in.require(matrix.fits()) ? matrix : Matrix{};
}

bool Matrix::fits() const {
  constexpr u64 kNameLengthBytes = 2;
  Encoder out;
  encode(out);
  return kNameLengthBytes + kMaxCodeName + out.bytes().size() <= kMaxCodeBytes;
}

}  // namespace weft
