#include "lib/plan/planner.h"

namespace weft {
namespace {

// What an allocation costs beyond its contents.
constexpr u64 kOverhead = 16;

std::array<const Bits*, 8> sets_of(const Request& request) {
  return {&request.read,       &request.dirty,  &request.repair, &request.lost,
          &request.unwritable, &request.cached, &request.zero,   &request.avoid};
}

u64 heap_bytes(const Request& request, const Plan& plan) {
  u64 bytes = 0;
  for (const Bits* set : sets_of(request)) bytes += set->limit() / 8;
  for (const Bits* set : {&plan.reads, &plan.unreadable, &plan.unrepaired})
    bytes += set->limit() / 4;
  for (const std::vector<Output>* outputs : {&plan.data, &plan.writes}) {
    bytes += outputs->capacity() * sizeof(Output) + kOverhead;
    for (const Output& output : *outputs)
      bytes += output.terms.capacity() * sizeof(Term) + kOverhead;
  }
  return bytes;
}

}  // namespace

size_t Planner::Hash::operator()(const Request& request) const {
  u64 mixed = 0;
  for (const Bits* set : sets_of(request)) mixed = std::rotl(mixed, 7) ^ set->hash();
  return mixed;
}

Planner::Planner(CodePtr code) : equations_(std::move(code)) {}

void Planner::tune(Strategy strategy, Objective objective) {
  if (strategy == tuning_.strategy && objective == tuning_.objective) return;
  tuning_ = {strategy, objective};
  plans_.clear();
  ages_.clear();
  bytes_ = 0;
}

PlanPtr Planner::plan(const Request& request) {
  const auto found = plans_.find(request);
  if (found == plans_.end()) return derive(request);
  ages_.splice(ages_.begin(), ages_, found->second.age);
  return found->second.plan;
}

PlanPtr Planner::derive(const Request& request) {
  const Code& code = equations_.code();
  for (const Bits* set : sets_of(request)) {
    const bool of_data = set == &request.read || set == &request.dirty;
    WEFT_CHECK(set->limit() <= (of_data ? code.data_elements() : code.positions()));
  }
  WEFT_CHECK(!(request.unwritable - request.lost).any());

  PlanPtr plan = std::make_shared<const Plan>(derive_plan(equations_, request, tuning_));
  const u64 bytes = sizeof(Request) + sizeof(Remembered) + sizeof(Plan) + 8 * kOverhead +
                    heap_bytes(request, *plan);
  if (bytes > kCacheBytes) return plan;
  while (bytes_ + bytes > kCacheBytes) {
    const auto oldest = plans_.find(*ages_.back());
    bytes_ -= oldest->second.bytes;
    plans_.erase(oldest);
    ages_.pop_back();
  }
  auto& [key, remembered] = *plans_.try_emplace(request).first;
  ages_.push_front(&key);
  remembered = {plan, bytes, ages_.begin()};
  bytes_ += bytes;
  return plan;
}

}  // namespace weft
