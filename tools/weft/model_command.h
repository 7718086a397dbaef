// weft model: predicts what a geometry gives, or compares several.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "lib/store/label.h"
#include "tools/weft/geometry_flags.h"

namespace weft {

// An empty string is a flag that was not given.
struct ModelOptions {
  std::string members;        // --members
  std::string member_size{};  // --member-size
  GeometryFlags geometry{};
  std::string mttf{};          // --mttf T: of a member
  std::string mttr{};          // --mttr T: from a failure to whole redundancy; else it is predicted
  std::string replace_time{};  // --replace-time T: until a failed member's replacement is in place
  std::string domain_mttf{};   // --domain-mttf T
  std::string domain_mttr{};   // --domain-mttr T
  std::string member_rate{};   // --member-rate SIZE: a member's bytes a second
  std::string seek{};          // --seek T: a full stroke
  std::string revolution{};    // --revolution T
  std::string request_size{};  // --request-size SIZE
  std::string request_rate{};  // --request-rate N: requests a second
  bool json = false;           // --json
};

// Returns what to print.
Result<std::string> model_command(const ModelOptions& options);

// What weft model prints for this geometry under its default assumptions; for create --dry-run.
Result<std::string> describe_model(const Geometry& geometry, u64 member_size, bool json,
                                   bool rotating = false, u32 format = kFormatVersion);

// How many times faster a rebuild is than copying one member whole; for create.
double rebuild_speedup(const Geometry& geometry, bool rotating = false);

}  // namespace weft
