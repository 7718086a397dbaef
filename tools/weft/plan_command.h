// `weft plan`: what one request reads, computes and writes, and what that costs.
#pragma once

#include <string>

#include "lib/base/result.h"
#include "lib/code/code.h"

namespace weft {

// The flags' values as typed. An empty string is a flag that was not given.
struct PlanOptions {
  CodePtr code{};
  std::string read{};    // --read: data elements, such as "0,2,4-7".
  std::string write{};   // --write: data elements.
  std::string repair{};  // --repair: positions to rebuild.
  std::string lost{};    // --lost: positions.
  std::string cached{};  // --cached: positions.
  std::string strategy{};
  std::string objective{};
  bool all = false;
  bool json = false;
};

// The text to print. Errc::kInvalid is bad usage; Errc::kRefused, a request that has no plan.
Result<std::string> plan_command(const PlanOptions& options);

}  // namespace weft
