#include "lib/array/volume/plans.h"

namespace weft {
namespace {

constexpr u64 kMaxBytes = 4 * kMiB;

}  // namespace

Plans::Plans(const CodePtr& code, const Settings& settings) : planner_(code) {
  planner_.tune(settings.strategy, settings.objective);
}

ProgramPtr Plans::program(const Request& request) {
  PlanPtr plan = planner_.plan(request);
  if (const auto found = programs_.find(plan.get()); found != programs_.end()) return found->second;

  auto program = std::make_shared<Program>();
  std::vector<Output> computed;
  u64 bytes = 512;
  for (const std::vector<Output>* outputs : {&plan->data, &plan->writes}) {
    for (const Output& output : *outputs) {
      if (is_computed(output)) computed.push_back(output);
      bytes += 64 + 64 * output.terms.size();  // With ISA-L's table for each term.
    }
  }
  if (!computed.empty()) program->arithmetic.emplace(computed);
  program->results = static_cast<u32>(computed.size());
  program->plan = std::move(plan);

  bytes_ += bytes;
  if (bytes_ > kMaxBytes) {
    programs_.clear();
    bytes_ = bytes;
  }
  return programs_[program->plan.get()] = program;
}

}  // namespace weft
