// Identities from folders that are laid out as sysfs has them.
#include "lib/io/identify.h"

#include "tests/io/support.h"

namespace weft {
namespace {

class IdentifyTest : public testing::Test {
 protected:
  using Attributes = std::vector<std::pair<std::string, std::string>>;

  std::filesystem::path device(const std::string& name, const Attributes& attributes) {
    const std::filesystem::path folder = scratch.path(name);
    for (const auto& [file, text] : attributes) {
      std::filesystem::create_directories((folder / file).parent_path());
      write_file(folder / file, text);
    }
    return folder;
  }
  std::filesystem::path scsi(const std::string& name, const std::string& wwid) {
    return device(name, {{"device/model", "Big Disk   \n"},
                         {"device/wwid", wwid + "\n"},
                         {"device/vpd_pg80", std::string("\0\x80\0\x0a    Z1\x1b"
                                                         "2\0\0",
                                                         14)}});
  }

  Scratch scratch;
};

TEST_F(IdentifyTest, APartitionHasItsDisksNamesAndAnIdOfItsOwn) {
  const DiskIdentity disk = identify_device(scsi("sda", "naa.5000c5001"));
  EXPECT_EQ(disk, (DiskIdentity{"Big Disk", "Z1_2", "", "naa.5000c5001"}));
  EXPECT_EQ(identify_device(device("sda/sda1", {{"partition", "1\n"}, {"start", "2048\n"}})),
            (DiskIdentity{"Big Disk", "Z1_2", "", "naa.5000c5001@2048"}));
}

TEST_F(IdentifyTest, OnlyARegisteredNameMakesTwoPathsOneDisk) {
  EXPECT_EQ(wwid_of(scsi("sda", "naa.5000c5001")), "naa.5000c5001");
  EXPECT_EQ(wwid_of(scsi("sdb", "t10.ATA Big Disk Z1")), "");
  EXPECT_EQ(wwid_of(scsi("sdc", "naa.5000000000000000")), "");
  const std::filesystem::path bridged = scsi("usb2/2-1/sdd", "naa.3000000123456789");
  EXPECT_EQ(wwid_of(bridged), "");
  EXPECT_EQ(identify_device(bridged), (DiskIdentity{"Big Disk", "Z1_2", "", ""}));
}

TEST_F(IdentifyTest, TheNamespacesOfOneDriveDiffer) {
  const auto id = [&](const std::string& nsid) {
    const Attributes attributes{{"device/serial", "S4 \n"}, {"wwid", "nvme.1-2\n"}, {"nsid", nsid}};
    return identify_device(device("nvme0n" + nsid, attributes)).hardware_id;
  };
  EXPECT_EQ(id("1"), "serial.S4/1");
  EXPECT_EQ(id("2"), "serial.S4/2");
}

TEST_F(IdentifyTest, MappedDevices) {
  const std::filesystem::path path = scsi("sda", "naa.5000c5001");
  const auto mapped = [&](const std::string& name, const std::string& uuid) {
    const std::filesystem::path folder = device(name, {{"dm/uuid", uuid + "\n"}});
    std::filesystem::create_directory(folder / "slaves");
    std::filesystem::create_directory_symlink(path, folder / "slaves/sda");
    return identify_device(folder);
  };
  EXPECT_EQ(mapped("dm-0", "mpath-35000c5001"), identify_device(path));
  EXPECT_EQ(mapped("dm-1", "LVM-abc"), (DiskIdentity{"Big Disk", "Z1_2", "", "dm.LVM-abc"}));
  EXPECT_EQ(mapped("dm-2", "CRYPT-LUKS2-abc-my-name").hardware_id, "dm.CRYPT-LUKS2-abc");
  EXPECT_EQ(mapped("dm-3", "CRYPT-PLAIN-name").hardware_id, "");
  EXPECT_EQ(mapped("dm-4", "").hardware_id, "");
  EXPECT_EQ(identify_device(device("loop0", {{"size", "8\n"}})), DiskIdentity());
}

}  // namespace
}  // namespace weft
