// weft layout and weft model, from flags to output.
#include <filesystem>
#include <fstream>
#include <nlohmann/json.hpp>

#include "lib/array/offline.h"
#include "lib/base/random.h"
#include "lib/base/text_file.h"
#include "lib/layout/family.h"
#include "tests/layout/specs.h"
#include "tools/weft/layout_command.h"
#include "tools/weft/model_command.h"

namespace weft {
namespace {

using Parsed = nlohmann::json;

std::string text_of(const Result<std::string>& result) {
  return result ? *result : result.error().message;
}

class Commands : public ::testing::Test {
 protected:
  void SetUp() override { ASSERT_NE(::mkdtemp(folder_.data()), nullptr); }
  void TearDown() override { std::filesystem::remove_all(folder_); }

  std::string folder_ = ::testing::TempDir() + "weft-layout-XXXXXX";
};

TEST_F(Commands, LayoutGivesThePapersTable) {
  LayoutOptions options{.members = "7", .geometry = {.code = "raid5", .width = "3"}};
  EXPECT_SAYS(text_of(layout_command(options)), "row 0 spare   0.0   0.1   1.0   0.P   1.P   1.1");
  options.json = true;
  const Parsed json = Parsed::parse(*layout_command(options));
  EXPECT_EQ(json["period_rows"], 7);
  EXPECT_EQ(json["imbalance"], 1);
  EXPECT_EQ(json["table"].size(), 7U);
  EXPECT_EQ(json["table"][0].dump(), "[null,[0,0],[0,1],[1,0],[0,2],[1,2],[1,1]]");
  std::string met;
  for (const Parsed& goal : json["goals"]) met += goal["met"] == true ? 'y' : 'n';
  EXPECT_EQ(met, "yyyynyynn");

  options.geometry.tile = "256K";
  EXPECT_EQ(Parsed::parse(*layout_command(options))["period_rows"], 28);
}

TEST_F(Commands, LabelsStayText) {
  const LayoutOptions options{
      .members = "4",
      .geometry = {.code = "mirror", .width = "2", .domains = {"<b>&\"=0,1", "\xc3\xa9\xff=2-3"}},
      .svg = folder_ + "/layout.svg",
      .json = true};
  EXPECT_EQ(Parsed::parse(*layout_command(options))["domains"][0]["label"], "<b>&\"");
  const std::string svg = *read_text_file(options.svg, kMiB);
  EXPECT_SAYS(svg, ">&#60;b&#62;&#38;&#34;<");
  EXPECT_SAYS(svg, ">\xc3\xa9?<");
  EXPECT_SAYS(text_of(layout_command({.members = "4", .svg = folder_})), "cannot write");
}

TEST_F(Commands, DomainsTakePathsUnderAnyAliasAndSlots) {
  const std::vector<std::string> paths{folder_ + "/a", folder_ + "/new", "nbd://host/x", ""};
  std::ofstream(paths[0]).put('x');
  std::filesystem::create_symlink(paths[0], folder_ + "/link");
  const GeometryFlags flags{
      .domains = {"d0=" + folder_ + "/link", "d1=nbd://host/x, 3", "d0=" + folder_ + "/./new"},
      .read_costs = {"2.5=2-3"}};
  const GeometryRequest request = *parse_geometry(flags, paths);
  EXPECT_EQ(request.domains, domains_of({2, 2}));
  EXPECT_EQ(request.read_costs, (std::vector<double>{1, 1, 2.5, 2.5}));
  EXPECT_EQ(parse_geometry({.domains = {"none"}}, paths)->domains, std::vector<Domain>());
  EXPECT_SAYS(parse_geometry({.domains = {"a=4"}}, paths).error().message, "slot from 0 to 3");
  EXPECT_SAYS(parse_geometry({.domains = {"0,1"}}, paths).error().message, "LABEL=MEMBER");
  EXPECT_SAYS(parse_geometry({.width = "-3"}, paths).error().message, "--width takes");
}

TEST_F(Commands, ModelAgreesWithCreateAndWithThePaper) {
  const Parsed nine = Parsed::parse(*model_command({.members = "9",
                                                    .geometry = {.code = "raid5", .width = "9"},
                                                    .mttf = "1000h",
                                                    .mttr = "1h",
                                                    .json = true}));
  EXPECT_NEAR(nine["mttdl_hours"].get<double>(), 14125, 0.01);

  const Geometry usual = *choose_geometry({}, 13, kGiB);
  const Parsed all =
      Parsed::parse(*model_command({.members = "13", .member_size = "1G", .json = true}));
  const Parsed one = Parsed::parse(*describe_model(usual, kGiB, true));
  EXPECT_EQ(all["size"], *array_size(usual, kGiB));
  EXPECT_EQ(all["candidates"][all["recommended"].get<size_t>()], one);
  EXPECT_EQ(one["rebuild_speedup"], rebuild_speedup(usual));
  EXPECT_SAYS(text_of(model_command({.members = "13"})), "--code raid6 --width 8 --spares 1");
  EXPECT_SAYS(text_of(model_command({.members = "13", .mttf = "0"})), "--mttf must be above zero");
  EXPECT_SAYS(text_of(model_command({})), "give --members");
}

GeometryFlags random_flags(Random& random, u64 members) {
  const auto perhaps = [&](std::initializer_list<const char*> values) -> std::string {
    return random.one_in(2) ? "" : std::data(values)[random.below(values.size())];
  };
  GeometryFlags flags{.code = perhaps({"raid0", "raid5", "mirror", "raid10", "raid51", "rs:4",
                                       "xcode", "weaver2", "ida:2", "evenodd+spidre"}),
                      .width = perhaps({"0", "1", "2", "3", "4", "5", "7"}),
                      .spares = perhaps({"0", "0", "1", "2", "5"}),
                      .strip = perhaps({"1", "4K", "100K", "1M", "4E"}),
                      .tile = random.one_in(4) ? perhaps({"1M", "1G", "7E"}) : ""};
  if (random.one_in(2)) flags.layout = families()[random.below(families().size())]->name;
  const u64 domains = random.one_in(3) ? random.between(1, 6) : 0;
  for (u64 slot = 0; slot < members && domains > 0; ++slot) {
    flags.domains.push_back(fmt::format("d{}={}", random.below(domains), slot));
  }
  return flags;
}

TEST_F(Commands, AnyFlagsGiveFiguresOrOneLine) {
  Random random(2);
  u32 worked = 0;
  for (int round = 0; round < 150; ++round) {
    const u64 count = random.between(2, 12);
    const std::string members = std::to_string(count);
    const GeometryFlags flags = random_flags(random, count);
    const std::string size = random.one_in(2) ? "64M" : "2T";
    SCOPED_TRACE(round);
    const Result<std::string> picture = layout_command({members, size, flags});
    const Result<std::string> model =
        model_command({.members = members, .member_size = size, .geometry = flags, .json = true});
    for (const Result<std::string>& result : {picture, model}) {
      EXPECT_TRUE(result ||
                  (!text_of(result).empty() && text_of(result).find('\n') == std::string::npos));
    }
    if (!model) continue;
    ++worked;
    const Parsed json = Parsed::parse(*model);
    for (const char* key : {"size", "mttdl_hours", "rebuild_speedup", "unavailability"}) {
      ASSERT_TRUE(json[key].is_number() && json[key] > 0) << key << *model;
    }
  }
  EXPECT_GE(worked, 35U);
}

}  // namespace
}  // namespace weft
