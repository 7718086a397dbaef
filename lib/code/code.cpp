#include "lib/code/code.h"

#include <algorithm>

#include "lib/base/interner.h"
#include "lib/code/echelon.h"

namespace weft {

Code::Code(std::string name, Matrix matrix)
    : name_(std::move(name)), matrix_(std::move(matrix)), homes_(data_elements(), kNoHome) {
  for (u32 position = positions(); position-- > 0;) {
    if (is_plain(column(position))) homes_[column(position)[0].index] = position;
  }
}

u32 Code::check_strips() const {
  return width() - 1 - std::min(std::ranges::max(homes_) / elements(), width() - 1);
}

u8 Code::coefficient(u32 data, u32 position) const {
  const Entries& entries = column(position);
  const auto at = std::ranges::lower_bound(entries, data, {}, &Entry::index);
  return at != entries.end() && at->index == data ? at->coefficient : 0;
}

// Data whose home is left is known, so only the rest takes part in the elimination.
bool Code::survives(const Bits& lost) const {
  std::vector<u32> places(data_elements(), kNoHome);
  u32 unknowns = 0;
  for (u32 data = 0; data < data_elements(); ++data) {
    if (homes_[data] == kNoHome || lost.test(homes_[data])) places[data] = unknowns++;
  }
  Echelon echelon = Echelon::over_first(unknowns);
  field::Vector vector;
  for (u32 position = 0; position < positions() && !echelon.full(); ++position) {
    if (lost.test(position) || is_home(position)) continue;
    vector.assign(round_up(unknowns, field::kVectorUnit), 0);
    for (const Entry entry : column(position)) {
      if (places[entry.index] != kNoHome) vector[places[entry.index]] = entry.coefficient;
    }
    echelon.take(vector);
  }
  return echelon.full();
}

void Code::encode(Encoder& out) const {
  out.text(name_);
  matrix_.encode(out);
}

Result<CodePtr> Code::decode(Decoder& in) {
  static Interner<Code> codes;
  return codes.decode(in, parse);
}

Result<CodePtr> Code::parse(Decoder& in) {
  std::string name = in.text();
  in.require(name.size() <= kMaxCodeName);
  Matrix matrix = Matrix::decode(in);
  if (!in.ok()) return fail(Errc::kCorrupt, "the stored code is malformed");
  auto code = std::make_shared<const Code>(std::move(name), std::move(matrix));
  if (!in.require(std::ranges::count(code->homes_, kNoHome) <= kMaxHomeless &&
                  code->survives({}))) {
    return fail(Errc::kCorrupt, "the stored code cannot give its data back");
  }
  return code;
}

}  // namespace weft
