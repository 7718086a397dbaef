#include "lib/io/uri.h"

#include "tests/io/support.h"

namespace weft {
namespace {

TEST(Uri, NamesItsParts) {
  const NbdUri uri = *parse_uri("nbds://al%20ice@[::1]:99//a%2Fb?tls-psk-file=/keys");
  EXPECT_TRUE(uri.tls);
  EXPECT_EQ(uri.user, "al ice");
  EXPECT_EQ(uri.host, "::1");
  EXPECT_EQ(uri.port, "99");
  EXPECT_EQ(uri.export_name, "/a/b");
  EXPECT_EQ(uri.tls_psk_file, "/keys");
  EXPECT_EQ(host_of("nbd://Store1:10810/a"), "store1");
  EXPECT_EQ(host_of("nbd+unix:///a?socket=/s"), "");
  EXPECT_EQ(host_of("/dev/sda"), "");
  EXPECT_FALSE(is_uri("./nbd://a"));
}

TEST(Uri, WhatIsMalformedIsNamed) {
  for (const char* text :
       {"iscsi://a/b", "nbd://a:65536", "nbd://a:/", "nbd://::1/", "nbd://[::1", "nbd://a/%4",
        "nbd://a/%00", "nbd://a/?socket=/s", "nbd+unix:///", "nbd+unix:///?socket=s",
        "nbd+unix://a/?socket=/s", "nbd://a?tls-psk-file=/k", "nbds://a?tls-verify-peer=0"}) {
    EXPECT_TRUE(fails(parse_uri(text), Errc::kInvalid, text));
  }
}

TEST(Uri, RawCharactersMeanThemselves) {
  for (const std::string name :
       {"a b", "a#b", "a+b", "a@b:c", "[a]", "a=b", "../a/", "\xc3\xa9\xff"}) {
    const Result<NbdUri> uri = parse_uri(fmt::format("nbd+unix:///{0}?socket=/{0}", name));
    ASSERT_TRUE(works(uri));
    EXPECT_EQ(uri->export_name, name);
    EXPECT_EQ(uri->socket, "/" + name);
  }
  EXPECT_EQ(parse_uri("nbd://h/a;b&c")->export_name, "a;b&c");
  EXPECT_EQ(parse_uri("nbd://a:b c@h")->user, "a:b c");
}

TEST(Uri, EscapesAreDecodedOnce) {
  const NbdUri uri = *parse_uri("NBDS+unix:///%2541%3f?socket=%2Fa%26b?%0d%0a;tls-psk-file=/k&");
  EXPECT_EQ(uri.export_name, "%41?");
  EXPECT_EQ(uri.socket, "/a&b?\r\n");
  EXPECT_EQ(uri.tls_psk_file, "/k");
  EXPECT_TRUE(fails(parse_uri("nbd+unix:///?socket=/100%"), Errc::kInvalid, "bad escape"));
}

TEST(Uri, AnEmptyParameterIsRefused) {
  EXPECT_TRUE(fails(parse_uri("nbd+unix:///?&socket=/s"), Errc::kInvalid, "'' is unknown"));
}

TEST(Uri, HostsAndPorts) {
  EXPECT_EQ(host_of("nbd://[fe80::1%eth0]:99"), "fe80::1%eth0");
  EXPECT_EQ(host_of("nbd://[fe80::1%12]"), "fe80::1%12");
  EXPECT_EQ(host_of("nbd://127.0.0.1/"), "127.0.0.1");
  EXPECT_EQ(host_of("nbd://:99"), "localhost");
  EXPECT_EQ(parse_uri("nbd://")->port, "10809");
  EXPECT_EQ(parse_uri("nbd://a:0099")->port, "99");
  for (const char* text : {"nbd://[::1]99", "nbd://a:b", "nbd://a:1:2", "nbd://a:-1"}) {
    EXPECT_TRUE(fails(parse_uri(text), Errc::kInvalid, "is not HOST:PORT")) << text;
  }
}

}  // namespace
}  // namespace weft
