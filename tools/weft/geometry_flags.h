// The geometry flags, as they were typed.
#pragma once

#include <span>
#include <string>
#include <vector>

#include "lib/model/geometry.h"

namespace weft {

// An empty string is a flag that was not given.
struct GeometryFlags {
  std::string code{};                     // --code
  std::string width{};                    // --width
  std::string spares{};                   // --spares
  std::string layout{};                   // --layout
  std::string strip{};                    // --strip
  std::string tile{};                     // --tile
  std::vector<std::string> domains{};     // --domain LABEL=MEMBER,MEMBER...; "none" drops them all
  std::vector<std::string> read_costs{};  // --read-cost COST=MEMBER,MEMBER...; the others cost 1
  std::string media{};                    // --media

  // Whether any flag was given.
  [[nodiscard]] bool any() const;
};

// The values of --code and of --layout, in lines for --help.
std::string code_help();
std::string layout_help();

// `paths` has one entry for each slot of the geometry to be, empty where there is no real member.
// A MEMBER is one of them under any alias, a slot number, or a range of slots such as 0-3.
Result<GeometryRequest> parse_geometry(const GeometryFlags& flags,
                                       std::span<const std::string> paths);

// The value of --media: whether the members are hard disks.
Result<bool> parse_media(std::string_view text);
const char* media_name(bool rotating);

// The value of a flag that counts members or strips.
Result<u32> parse_count(std::string_view flag, std::string_view text);
// The value of a flag that takes any number but a negative one.
Result<double> parse_number(std::string_view flag, std::string_view text);

// The geometry of a command that has only --members, and perhaps --member-size.
struct ProposedArray {
  GeometryRequest request;
  u32 members = 0;
  u64 member_size = 0;
};
Result<ProposedArray> parse_proposal(const GeometryFlags& flags, std::string_view members,
                                     std::string_view member_size);

// A plan needs only the code. Its width is what an array of seven would have, unless told.
Result<CodePtr> code_for_plan(const GeometryFlags& flags, const std::string& members);

// One line, without its end.
std::string describe_geometry(const Geometry& geometry);
// "1 spare", "2 spares".
std::string counted(u64 count, std::string_view noun);

}  // namespace weft
