#include <gtest/gtest.h>

#include <algorithm>
#include <bit>
#include <fstream>

#include "lib/base/random.h"
#include "lib/base/text.h"
#include "lib/code/catalog.h"
#include "lib/code/matrix_file.h"
#include "tests/code/support.h"

namespace weft::testing {
namespace {

using namespace std::string_literals;

// Bit b of each number stands for data element b.
std::string parity_columns(std::string_view name, u32 width) {
  const CodePtr code = *make_code(name, width);
  std::string text;
  for (u32 position = 0; position < code->positions(); ++position) {
    if (code->is_home(position)) continue;
    u64 mask = 0;
    for (const Entry entry : code->column(position)) mask |= u64{entry.coefficient} << entry.index;
    text += fmt::format("{}{:x}", text.empty() ? "" : " ", mask);
  }
  return text;
}

std::string encoded(const Code& code, const std::vector<u8>& data) {
  std::string text;
  for (u32 position = 0; position < code.positions(); ++position) {
    u8 value = 0;
    for (u32 i = 0; i < data.size(); ++i) value ^= times(code.coefficient(i, position), data[i]);
    text += fmt::format("{}{:02x}", text.empty() ? "" : " ", value);
  }
  return text;
}

template <typename T>
std::string message(const Result<T>& result) {
  return result ? "no error" : result.error().message;
}

TEST(Catalogue, EveryCodeIsAmongThoseTested) {
  for (std::string name : code_names()) {
    if (name.ends_with(":F")) name.pop_back();
    const auto is_it = [&](std::string_view tested) {
      return name.ends_with(':') ? tested.starts_with(name) : tested == name;
    };
    EXPECT_TRUE(std::ranges::any_of(kCodeNames, is_it)) << name;
  }
}

TEST(Catalogue, DefaultsAreThoseOfTheManual) {
  EXPECT_EQ(default_mirror_code(), "mirror");
  EXPECT_EQ(default_parity_code(1), "raid5");
  EXPECT_EQ(default_parity_code(2), "raid6");
  EXPECT_EQ(default_parity_code(3), "rs:3");  // The advice about matrix files names it too.
}

TEST(Codes, XorCodesMatchTheirVectors) {
  const std::string rows = "111 222 444 888 ";
  EXPECT_EQ(parity_columns("evenodd", 5), "15 2a 39 1e");
  EXPECT_EQ(parity_columns("rdp", 6), "1111 2222 4444 8888 6a23 c456 89ac 1248");
  EXPECT_EQ(parity_columns("rdp", 5), rows + "a23 456 9ac 248");
  EXPECT_EQ(parity_columns("xcode", 5), "4440 2a0 2204 1500 1022 2801 111 400a 888 54");
  EXPECT_EQ(parity_columns("weaver2", 4), "6 c 9 3");
  EXPECT_EQ(parity_columns("weaver3", 6), "1c 38 31 23 7 e");
  EXPECT_EQ(parity_columns("cauchy:2", 5), "13e 243 487 81f db7 7d8 fa1 e53");
}

// These are for p = 5 and three data strips, which is the code of four with the last left out.
TEST(Codes, ShortenedCodesMatchTheirVectors) {
  const auto shortened = [](std::string_view name, u32 width) {
    const CodePtr code = *make_code(name, width);
    std::vector<u32> masks;
    for (u32 position = code->data_elements(); position < code->positions(); ++position) {
      masks.push_back(0);
      for (u32 data = 0; data < 3 * code->elements(); ++data) {
        masks.back() |= u32{code->coefficient(data, position)} << data;
      }
    }
    return masks;
  };
  using Masks = std::vector<u32>;
  EXPECT_EQ(shortened("evenodd", 6),
            (Masks{0x111, 0x222, 0x444, 0x888, 0xc81, 0x492, 0x5a4, 0x6c8}));
  EXPECT_EQ(shortened("evenodd3", 7), (Masks{0x111, 0x222, 0x444, 0x888, 0xc81, 0x492, 0x5a4, 0x6c8,
                                             0x3c1, 0x542, 0x954, 0x168}));
  EXPECT_EQ(shortened("star", 7), (Masks{0x111, 0x222, 0x444, 0x888, 0xc81, 0x492, 0x5a4, 0x6c8,
                                         0x631, 0xa52, 0x294, 0x318}));
  EXPECT_EQ(shortened("blaum-roth", 6),
            (Masks{0x111, 0x222, 0x444, 0x888, 0x421, 0x842, 0x384, 0x158}));
  EXPECT_EQ(shortened("liberation", 6),
            (Masks{0x421, 0x842, 0x1084, 0x2108, 0x4210, 0x1041, 0x2082, 0x4184, 0x608, 0xc30}));
}

TEST(Codes, FieldCodesMatchTheirVectors) {
  EXPECT_EQ(encoded(**make_code("raid6", 6), {0x52, 0x45, 0x4f, 0x21}), "52 45 4f 21 79 ec");
  EXPECT_EQ(encoded(**make_code("raid6", 6), {0x52, 0x45, 0xff, 0x21}), "52 45 ff 21 c9 16");
  EXPECT_EQ(encoded(**make_code("ida:2", 5), {0x52, 0x45, 0x4f}), "26 4e 0c ff 72");
  EXPECT_EQ(encoded(**make_code("raid10", 4), {1, 2}), "01 02 01 02");
  EXPECT_EQ(encoded(**make_code("raid51", 6), {1, 2}), "01 02 03 01 02 03");
  EXPECT_EQ(encoded(**make_code("raid5+spidre", 2), {1, 2, 4, 8}),
            "01 02 04 08 05 0a 01 02 04 08 05 0a");
}

// Every set of as many strips as the tolerance, and some set of one more is fatal.
TEST(Codes, ToleranceIsExactAtEveryWidthTo14) {
  for (const std::string_view name : kCodeNames) {
    for (u32 width = 1; width <= 14; ++width) {
      const Result<CodePtr> code = make_code(name, width);
      if (!code) continue;
      bool one_more_is_fatal = false;
      for (u32 mask = 0; mask < 1U << width; ++mask) {
        const u32 size = std::popcount(mask);
        const u32 tolerance = (*code)->tolerance();
        if (size != tolerance && (size != tolerance + 1 || one_more_is_fatal)) continue;
        const bool survives = (*code)->survives(positions_of(**code, from_mask(mask)));
        ASSERT_TRUE(survives || size > tolerance) << name << " " << width << " " << mask;
        one_more_is_fatal = one_more_is_fatal || !survives;
      }
      EXPECT_TRUE(one_more_is_fatal) << name << " " << width;
    }
  }
}

TEST(Codes, EveryWidthIsStoredExactlyAndSurvivesRandomLosses) {
  Random random(1);
  std::vector<std::string_view> names = kCodeNames;
  names.insert(names.end(), {"rs:127", "ida:100"});
  for (const std::string_view name : names) {
    const std::vector<u32> widths = *code_widths(name);
    for (const u32 width : widths) {
      const CodePtr code = *make_code(name, width);
      // The elimination of a wide code without plain data is slow under the sanitizers.
      if (!code->home(0) && width > 20 && width != widths.back()) continue;
      SCOPED_TRACE(fmt::format("{} {}", name, width));
      Encoder out;
      code->encode(out);
      ASSERT_LE(out.bytes().size(), 160 * kKiB);
      ASSERT_LE(code->positions() * kBlockSize, 16 * kMiB);
      Decoder in(out.bytes());
      const Result<CodePtr> stored = Code::decode(in);
      ASSERT_TRUE(stored && in.done());
      ASSERT_TRUE((*stored)->matrix() == code->matrix() && (*stored)->name() == name);
      Bits strips;
      while (strips.count() < code->tolerance()) strips.set(random.below(width));
      ASSERT_TRUE(code->survives(positions_of(*code, strips)));
    }
  }
}

TEST(Codes, SurvivesAgreesWithRank) {
  Random random(2);
  for (const std::string_view name : kCodeNames) {
    const CodePtr code = *make_code(name, nearest_widths(*code_widths(name), 6).back());
    for (u32 round = 0; round < 50; ++round) {
      Bits lost;
      for (u64 i = random.below(code->positions() - code->data_elements() + 3); i > 0; --i) {
        lost.set(random.below(code->positions()));
      }
      const Span left(*code, range(0, code->positions()) - lost);
      ASSERT_EQ(code->survives(lost), left.rank() == code->data_elements()) << name;
    }
  }
}

TEST(Codes, EvenoddSurvivesMostElementLossesBeyondItsDistance) {
  const CodePtr code = *make_code("evenodd", 5);
  std::array<u32, 11> survived{};
  for (u32 mask = 0; mask < 1024; ++mask) {
    survived[std::popcount(mask)] += code->survives(from_mask(mask)) ? 1 : 0;
  }
  EXPECT_EQ(survived[3], 120U - 8);
  EXPECT_EQ(survived[4], 136U);
}

TEST(Codes, SpidreSurvivesTwoStripsAndABurstOnEveryOther) {
  Random random(3);
  for (const u32 width : {5, 6}) {
    const CodePtr code = *make_code("evenodd+spidre", width);
    ASSERT_EQ(code->elements(), 6U);
    for (u32 round = 0; round < 300; ++round) {
      Bits lost = positions_of(*code, {round % width, round / width % width});
      for (u32 strip = 0; strip < width; ++strip) lost |= range(strip * 6 + random.below(5), 2);
      ASSERT_TRUE(code->survives(lost));
    }
  }
}

TEST(Codes, CheckStripsComeLast) {
  EXPECT_EQ((*make_code("raid0", 6))->check_strips(), 0U);
  EXPECT_EQ((*make_code("raid6", 6))->check_strips(), 2U);
  EXPECT_EQ((*make_code("raid51", 6))->check_strips(), 4U);
  EXPECT_EQ((*make_code("star+spidre", 8))->check_strips(), 3U);
  EXPECT_EQ((*make_code("weaver2", 6))->check_strips(), 0U);
  EXPECT_EQ((*make_code("ida:2", 6))->check_strips(), 0U);
}

TEST(Names, IgnoreCaseAndExplainMistakes) {
  EXPECT_EQ((*make_code(" RS:03+Spidre", 8))->name(), "rs:3+spidre");
  EXPECT_EQ((*make_code("raid1", 3))->name(), "mirror");
  EXPECT_EQ(message(make_code("xcode", 9)), "xcode does not exist at width 9; use width 7 or 11");
  EXPECT_EQ(message(make_code("raid6", 2)), "raid6 does not exist at width 2; use width 3");
  EXPECT_EQ(message(make_code("weaver3", 0)), "weaver3 does not exist at width 0; use width 6");
  EXPECT_EQ(message(make_code("rdp", 4'000'000'000)),
            "rdp does not exist at width 4000000000; use width 62");
  for (const char* name : {"raid7", "", "raid5:1", "+spidre", "rdp+spidre+spidre", "a\nb"}) {
    const std::string text = message(make_code(name, 6));
    EXPECT_NE(text.find("use raid0, raid5, raid6, rs:F, mirror"), std::string::npos) << name;
    EXPECT_EQ(text.find('\n'), std::string::npos);
  }
  for (const char* name : {"rs", "rs:", "rs:0", "rs:-1", "rs:2x", "rs:255", "rs:99999999999"}) {
    EXPECT_TRUE(message(make_code(name, 6)).starts_with("rs needs the number of losses")) << name;
  }
}

TEST(Stored, BytesAreAsDocumented) {
  Encoder out;
  (*make_code("raid6", 4))->encode(out);
  const std::vector<u8> expected = {5, 'r', 'a', 'i', 'd', '6', 4,  1, 2, 2,
                                    4, 0,   4,   1,   9,   3,   11, 3, 1, 2};
  EXPECT_EQ(out.bytes(), expected);
}

TEST(Stored, DamageIsRefusedOrGivesAUsableCode) {
  Random random(4);
  for (const char* name : {"raid6", "rdp", "ida:2"}) {
    Encoder out;
    (*make_code(name, 6))->encode(out);
    for (size_t size = 0; size < out.bytes().size(); ++size) {
      Decoder in(ConstBytes(out.bytes()).first(size));
      ASSERT_FALSE(Code::decode(in).ok());
    }
    for (u32 round = 0; round < 2000; ++round) {
      std::vector<u8> bytes = out.bytes();
      bytes[random.below(bytes.size())] = random.next();
      Decoder in(bytes);
      const Result<CodePtr> code = Code::decode(in);
      if (!code) continue;
      ASSERT_EQ(Span(**code, range(0, (*code)->positions())).rank(), (*code)->data_elements());
    }
  }
}

std::string as_text(const Code& code) {
  std::string text = fmt::format("elements {}\n", code.elements());
  for (u32 data = 0; data < code.data_elements(); ++data) {
    for (u32 position = 0; position < code.positions(); ++position) {
      text += fmt::format("{} ", code.coefficient(data, position));
    }
    text += '\n';
  }
  return text;
}

Result<CodePtr> from_file(const std::string& bytes, u32 width, const char* suffix = "") {
  const std::string path = fmt::format("{}Weft Matrix {}.txt", ::testing::TempDir(), getpid());
  std::ofstream(path, std::ios::binary) << bytes;
  Result<CodePtr> code = make_code("FILE:" + path + suffix, width);
  unlink(path.c_str());
  return code;
}

std::string widened(std::string_view ascii, size_t before, size_t after) {
  std::string bytes;
  for (const char c : ascii) bytes += std::string(before, '\0') + c + std::string(after, '\0');
  return bytes;
}

TEST(MatrixFile, GivesEveryBuiltInCodeWithItsTolerance) {
  for (const std::string_view name : kCodeNames) {
    const CodePtr code = *make_code(name, nearest_widths(*code_widths(name), 6).back());
    EXPECT_TRUE(*parse_matrix(as_text(*code)) == code->matrix()) << name;
  }
  EXPECT_EQ(parse_matrix(as_text(**make_code("mirror", 255)))->tolerance, 254U);
  EXPECT_EQ(parse_matrix(as_text(**make_code("raid51", 40)))->tolerance, 3U);
}

TEST(MatrixFile, ToleranceIsWhatTheMatrixGivesNotWhatItsShapeSuggests) {
  // Powers of two with five checks: strips 0, 2, 5, 7 and 8 together are fatal.
  EXPECT_EQ(parse_matrix("1 0 0 0 0 0 1 1 1 1 1\n0 1 0 0 0 0 1 2 4 8 16\n0 0 1 0 0 0 1 4 16 64 29\n"
                         "0 0 0 1 0 0 1 8 64 58 205\n0 0 0 0 1 0 1 16 29 205 76\n"
                         "0 0 0 0 0 1 1 32 116 38 180\n")
                ->tolerance,
            4U);
  EXPECT_EQ(parse_matrix("1 0 1 1\n0 1 1 1")->tolerance, 1U);
  EXPECT_EQ(parse_matrix("1 0 1\n0 1 0")->tolerance, 0U);
}

TEST(MatrixFile, AsksBeforeSettlingForALowerBound) {
  const std::string text = as_text(**make_code("rs:40", 160));
  EXPECT_NE(message(parse_matrix(text)).find("the line 'tolerance 2'"), std::string::npos);
  EXPECT_EQ(parse_matrix("tolerance 2\n" + text)->tolerance, 2U);
}

TEST(MatrixFile, IsTheSameHoweverItIsSaved) {
  const std::string plain = "elements 2\n1 0 0 0 1 171\n0 1 0 0 0 1\n";
  const Matrix expected = (*from_file(plain, 3))->matrix();
  EXPECT_EQ(expected.columns[5][0].coefficient, 171);
  for (const std::string& bytes : {
           "\xef\xbb\xbf" + plain,
           "\xff\xfe" + widened(plain, 0, 1),
           "\xfe\xff" + widened(plain, 1, 0),
           "\xff\xfe\0\0"s + widened(plain, 0, 3),
           widened(plain, 0, 1),
           "elements 2\r\n1 0 0 0 1 171\r\n0 1 0 0 0 1"s,
           "elements 2\r1 0 0 0 1 171\r0 1 0 0 0 1\r"s,
           "# caf\xe9\n\n ELEMENTS = 2  \n\n1 0 | 0 0 | 1 0XaB # d0\n0\xc2\xa0"
           "1 | 0 0 | 0 1  \n\n"s,
           "elements 2\n1.0 0.0 0 0 1.000e+00 1.71e+02\n0 1 0 0 0 1\n"s,
           "elements,2,,,,\n1,0,0,0,1,171\n,,,,,\n\"0\", \"1\", 0, 0, 0, 1,\n"s,
           "\"# a note, quoted\";;\nsep=;\nWidth;3\n1;0;0;0;1;171\n0;1;0;0;0;1\n"s,
           "width,3\n1,0,0,0,1,171,\n0,1,0,0,0,1,\n"s,
           "elements 2\n1 0 0 0 1 171;\n0 1 0 0 0 1;\n"s,
           "elements,2\n1,0,0,0,1,171,# d0\n0,1,0,0,0,1,\n"s,
           "elements:\t2\n1\t0\t0\t0\t1\t171\n0\t1\t0\t0\t0\t1\n"s,
       }) {
    const Result<CodePtr> code = from_file(bytes, 3);
    EXPECT_TRUE(code && (*code)->matrix() == expected) << excerpt(bytes) << message(code);
  }
  EXPECT_EQ((*from_file(plain, 3, "+spidre"))->elements(), 6U);
}

TEST(MatrixFile, ErrorsNameTheLineAndTheCause) {
  std::string wide;
  for (u32 i = 0; i < 256; ++i) wide += "1 ";
  const std::vector<std::pair<std::string, std::string>> cases = {
      {"", "line 1: the file holds no matrix"},
      {"# c\n1 0 1\r\n\r\n0 1\n", "line 4: 2 entries, but line 2 has 3"},
      {"1 0 1\n0 1 256\n", "line 2: entry 3 is '256'"},
      {"1 0 -1\n", "line 1: entry 3 is '-1'"},
      {"1 0 1.5\n", "line 1: entry 3 is '1.5'"},
      {"1 0 nan\n", "line 1: entry 3 is 'nan'"},
      {"#REF!,0,1\n0,1,1\n", "line 1: entry 1 is '#ref!'"},
      {"1,0;1,0;1,0\n", "line 1: mixed separators"},
      {"1 0 1; 0 1 1\n", "line 1: mixed separators"},
      {"1,,1\n", "line 1: entry 2 is empty"},
      {"1,0,1,\n0,1,1,\n", "line 1: the last column is empty"},
      {"# c\n1;0;1;\"\"\r\n0;1;1;\"\"\r\n", "line 2: the last column is empty"},
      {"1\t0\t1\t\n0\t1\t1\t\n", "line 1: the last column is empty"},
      {",1,0,1\n,0,1,1\n", "line 1: the first column is empty"},
      {"width 4\n1,0,1,\n0,1,1,\n", "line 1: rows of 3 entries do not divide"},
      {"My code\n1 1 1\n", "line 1: entry 1 is 'my'"},
      {"1 0 1\n0 1 1\n2 2 0\n", "line 3: the matrix is rank-deficient"},
      {"0 0 0\n", "line 1: the matrix is rank-deficient"},
      {"\nelements 2\n1 1 1\n", "line 2: rows of 3 entries do not divide"},
      {"elements 0\n1 1 1\n", "line 1: elements takes one number"},
      {"width 3\nwidth 3\n1 1 1\n", "line 2: width was already given on line 1"},
      {"1 1 1\ntolerance 3\n", "line 2: the matrix tolerates 2 lost members, not 3"},
      {wide, "line 1: 256 strips"},
      {"\n" + wide + wide + wide + wide + "1", "line 2: the matrix is too large"},
      {as_text(**make_code("raid5", 200)), "line 130: the matrix is too large"},
      {"1 1 1\n" + std::string(kMaxMatrixFileBytes, ' '), "line 2: the file goes on past 4 MiB"},
      {"1 1 1\n\0\0"s, "line 2: this is not text"},
      {"\xff\xfe"
       "1\0\n\0\0\xd8"s,
       "line 2: not valid UTF-16LE"},
      {"1 1\n", "does not exist at width 3; use width 2"},
  };
  for (const auto& [bytes, expected] : cases) {
    const std::string text = message(from_file(bytes, 3));
    EXPECT_NE(text.find(expected), std::string::npos) << text;
  }
  EXPECT_EQ(make_code("file:/no/such/matrix", 3).error().code, Errc::kNotFound);
}

}  // namespace
}  // namespace weft::testing
