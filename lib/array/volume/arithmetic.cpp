#include "lib/array/volume/arithmetic.h"

#include <isa-l/erasure_code.h>
#include <isa-l/raid.h>

#include <algorithm>
#include <cstring>

#include "lib/base/check.h"
#include "lib/code/field.h"

namespace weft {
namespace {

constexpr size_t kTableBytes = 32;  // For each coefficient of ec_encode_data.
constexpr size_t kMostRows = 6;     // That ISA-L computes in one pass over the sources.
constexpr size_t kInlinePointers = 512;

// xor_gen and pq_gen store past the processor's cache, and a result is checksummed next. With fewer
// sources than these, fetching it back costs more than ec_encode_data's extra work.
constexpr size_t kLeastForXor = 5;
constexpr size_t kLeastForPq = 8;

bool all_ones(const Output& output) {
  return std::ranges::all_of(output.terms, [](const Term& term) { return term.coefficient == 1; });
}

// Whether `q` weighs the operands of `p` by 1, 2, 4 and so on, as RAID-6 does.
bool is_q_of(const Output& q, const Output& p) {
  if (q.terms.size() != p.terms.size() || q.terms.size() < kLeastForPq) return false;
  Bits weights;
  for (size_t i = 0; i < q.terms.size(); ++i) {
    if (q.terms[i].operand != p.terms[i].operand) return false;
    weights.set(q.terms[i].coefficient);
  }
  for (u32 i = 0; i < q.terms.size(); ++i) {
    if (!weights.test(field::power_of_two(i))) return false;
  }
  return weights.count() == q.terms.size();
}

}  // namespace

class Arithmetic::Builder {
 public:
  Builder(std::span<const Output> outputs, Arithmetic& arithmetic)
      : outputs_(outputs), steps_(arithmetic.steps_) {
    for (const Output& output : outputs) {
      WEFT_CHECK(!output.terms.empty());
      for (const Term& term : output.terms) {
        const u32 key = key_of(term);
        if (key >= sources_.size()) sources_.resize(key + 1, kUnseen);
        if (sources_[key] != kUnseen) continue;
        sources_[key] = arithmetic.operands_.size();
        arithmetic.operands_.push_back(term.operand);
      }
    }
  }

  void build() {
    for (u32 i = 0; i < outputs_.size(); ++i) {
      const Output& output = outputs_[i];
      if (!all_ones(output) || (!output.is_copy() && output.terms.size() < kLeastForXor)) {
        add_to_matrix(i);
      } else if (i + 1 < outputs_.size() && is_q_of(outputs_[i + 1], output)) {
        add_pq(i++);
      } else {
        Step step{.routine = output.is_copy() ? Routine::kCopy : Routine::kXor, .results = {i}};
        for (const Term& term : output.terms) step.sources.push_back(source_of(term));
        steps_.push_back(std::move(step));
      }
    }
    close_matrix();
  }

 private:
  static constexpr u32 kUnseen = ~u32{0};

  static u32 key_of(const Term& term) {
    return 2 * term.operand.index + (term.operand.fresh ? 1 : 0);
  }
  [[nodiscard]] u32 source_of(const Term& term) const { return sources_[key_of(term)]; }

  void add_pq(u32 p) {
    const std::vector<Term>& terms = outputs_[p + 1].terms;
    Step step{.routine = Routine::kPq, .results = {p, p + 1}};
    for (u32 i = 0; i < terms.size(); ++i) {
      step.sources.push_back(
          source_of(*std::ranges::find(terms, field::power_of_two(i), &Term::coefficient)));
    }
    steps_.push_back(std::move(step));
  }

  // Outputs share a call, and so the loading of their sources, while most of its matrix is in use:
  // a zero costs as much as any other coefficient.
  void add_to_matrix(u32 output) {
    Bits own;
    for (const Term& term : outputs_[output].terms) own.set(source_of(term));
    const size_t cells = (rows_.size() + 1) * (columns_ | own).count();
    if (rows_.size() == kMostRows || 3 * (filled_ + own.count()) < 2 * cells) close_matrix();
    rows_.push_back(output);
    columns_ |= own;
    filled_ += own.count();
  }

  void close_matrix() {
    if (rows_.empty()) return;
    Step step{.routine = Routine::kMatrix, .results = rows_};
    for (const u32 source : columns_) step.sources.push_back(source);
    const size_t width = step.sources.size();
    std::vector<u8> matrix(rows_.size() * width);
    for (size_t row = 0; row < rows_.size(); ++row) {
      for (const Term& term : outputs_[rows_[row]].terms) {
        const size_t column =
            std::ranges::lower_bound(step.sources, source_of(term)) - step.sources.begin();
        matrix[row * width + column] ^= term.coefficient;
      }
    }
    step.tables.resize(matrix.size() * kTableBytes);
    ec_init_tables(static_cast<int>(width), static_cast<int>(rows_.size()), matrix.data(),
                   step.tables.data());
    steps_.push_back(std::move(step));
    rows_.clear();
    columns_.clear();
    filled_ = 0;
  }

  std::span<const Output> outputs_;
  std::vector<Step>& steps_;
  std::vector<u32> sources_;  // By key_of().
  // The matrix being gathered.
  std::vector<u32> rows_;
  Bits columns_;
  size_t filled_ = 0;
};

Arithmetic::Arithmetic(std::span<const Output> outputs) { Builder(outputs, *this).build(); }

void Arithmetic::run(std::span<const u8* const> sources, std::span<u8* const> results,
                     size_t length) const {
  WEFT_CHECK(sources.size() == operands_.size());
  const int size = static_cast<int>(length);
  boost::container::small_vector<u8*, kInlinePointers> pointers;
  for (const Step& step : steps_) {
    pointers.resize(step.sources.size() + step.results.size(), boost::container::default_init);
    u8** next = pointers.data();
    // ISA-L takes its sources and tables as mutable, but only reads them.
    for (const u32 source : step.sources) *next++ = const_cast<u8*>(sources[source]);
    u8** const first_result = next;
    for (const u32 result : step.results) *next++ = results[result];
    const int count = static_cast<int>(pointers.size());
    switch (step.routine) {
      case Routine::kCopy:
        std::memcpy(pointers[1], pointers[0], length);
        break;
      case Routine::kXor:
        WEFT_CHECK(xor_gen(count, size, reinterpret_cast<void**>(pointers.data())) == 0);
        break;
      case Routine::kPq:
        WEFT_CHECK(pq_gen(count, size, reinterpret_cast<void**>(pointers.data())) == 0);
        break;
      case Routine::kMatrix:
        ec_encode_data(size, static_cast<int>(step.sources.size()),
                       static_cast<int>(step.results.size()), const_cast<u8*>(step.tables.data()),
                       pointers.data(), first_result);
        break;
    }
  }
}

}  // namespace weft
