#include <gtest/gtest.h>

#include "lib/base/codec.h"
#include "lib/base/hash.h"
#include "lib/base/random.h"
#include "lib/base/text.h"

namespace weft {
namespace {

TEST(Text, SizesAreBinaryAndForgiving) {
  for (const char* text : {"64K", "64k", "64KiB", "64 KB", " 65536 ", "0.0625M", "65536B"}) {
    EXPECT_EQ(*parse_size(text), 65536U) << text;
  }
  EXPECT_EQ(*parse_size("1.5G"), 1536 * kMiB);
  EXPECT_EQ(*parse_size("9007199254740993"), 9007199254740993U);
  for (const char* text : {"", "K", "-1", "1.5", "1,5G", "12X", "1KK", "nan", "inf", "8E"}) {
    EXPECT_FALSE(parse_size(text).ok()) << text;
  }
}

TEST(Text, Times) {
  EXPECT_EQ(*parse_seconds("250ms"), 0.25);
  EXPECT_EQ(*parse_seconds("10 M"), 600);
  EXPECT_EQ(*parse_seconds("1e6h"), 3.6e9);
  EXPECT_EQ(*parse_seconds("7"), 7);
  EXPECT_FALSE(parse_seconds("soon").ok());
  EXPECT_FALSE(parse_seconds("-1s").ok());
  EXPECT_TRUE(parse_seconds(format_seconds(*parse_seconds("999999999.9y"))).ok());
  for (const char* text : {"1000000001y", "999999999999999992Y", "1e17", "1e4000ms"})
    EXPECT_FALSE(parse_seconds(text).ok()) << text;
  EXPECT_EQ(format_seconds(9000), "2.5 h");
  EXPECT_EQ(format_size(1536 * kMiB), "1.5 GiB");
  EXPECT_EQ(format_size(1000), "1000 B");
}

TEST(Text, ComplaintsStayOnOneLine) {
  EXPECT_TRUE(parse_size("1\nK!").error().message.starts_with("'1\\x0aK!' is not a size"));
  EXPECT_TRUE(parse_size("9\nE").error().message.starts_with("'9\\x0aE' is too large"));
  EXPECT_TRUE(parse_seconds("a\x1b").error().message.starts_with("'a\\x1b' is not a time"));
}

TEST(Codec, RefusesANumberBeyond64Bits) {
  std::vector<u8> bytes(10, 0x80);
  bytes.back() = 2;
  Decoder in(bytes);
  EXPECT_EQ(in.number(), 0U);
  EXPECT_FALSE(in.ok());
}

TEST(Codec, RoundTripsAndStopsAtTheFirstFault) {
  Encoder out;
  out.number(300);
  out.number(~u64{0});
  out.text("weft");
  Decoder in(out.bytes());
  EXPECT_EQ(in.number(), 300U);
  EXPECT_EQ(in.number(), ~u64{0});
  EXPECT_EQ(in.text(), "weft");
  EXPECT_TRUE(in.done());

  Decoder bounded(out.bytes());
  EXPECT_EQ(bounded.number(299), 0U);
  EXPECT_EQ(bounded.number(), 0U);
  EXPECT_FALSE(bounded.ok());
}

TEST(Format, HashAndGeneratorMatchTheirPublishedValues) {
  EXPECT_EQ(hash({}), 0x2d06800538d394c2U);
  EXPECT_EQ(Random(0).next(), 0xe220a8397b1dcdafU);
}

}  // namespace
}  // namespace weft
