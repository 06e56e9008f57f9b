package snmp

import (
	"fmt"
	"math"
	"runtime"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
)

// This file holds the objects of standard MIBs.

var (
	mib2        = oid{1, 3, 6, 1, 2, 1}
	snmpModules = oid{1, 3, 6, 1, 6, 3}

	system    = mib2.with(1)
	sysUpTime = system.with(3)

	hrSystemUptime     = mib2.with(25, 1, 1)
	hrMemorySize       = mib2.with(25, 2, 2)
	hrStorageEntry     = mib2.with(25, 2, 3, 1)
	hrStorageFixedDisk = mib2.with(25, 2, 1, 4)
)

// systemObjects are those of SNMPv2-MIB (RFC 3418), but for its counters.
func systemObjects(c *Config, e *engine) []object {
	const endToEndAndApplications = 1<<(4-1) | 1<<(7-1)
	type module struct {
		index uint32
		id    oid
		about string
	}
	modules := []module{
		{1, snmpModules.with(1), "SNMPv2-MIB"},
		{2, mib2.with(25), "HOST-RESOURCES-MIB: the volumes, in hrStorageTable"},
		{3, sheafMIB, "SHEAF-MIB"},
	}
	return append(table(system.with(9, 1), modules, func(m module) oid { return oid{m.index} }, columns[module]{ // sysORTable
		2: func(m module) value { return identifier(m.id) },
		3: func(m module) value { return octets(m.about) },
		4: func(module) value { return ticks(0) },
	}),
		scalar(system.with(1), clipped(fmt.Sprintf("Sheaf %s, scale-out NAS, %s/%s", admin.Version(), runtime.GOOS, runtime.GOARCH), 255)),
		scalar(system.with(2), identifier(sheafAppliance)),
		live(sysUpTime, func() value { return ticks(e.uptime()) }),
		scalar(system.with(4), octets(c.Settings.Contact)),
		scalar(system.with(5), octets(c.Node)),
		scalar(system.with(6), octets(c.Settings.Location)),
		scalar(system.with(7), integer(endToEndAndApplications)),
		scalar(system.with(8), ticks(0)),
		scalar(snmpGroup.with(30), truth(false)), // snmpEnableAuthenTraps
	)
}

// engineObjects are those of SNMP-FRAMEWORK-MIB (RFC 3411).
func engineObjects(e *engine) []object {
	snmpEngine := snmpModules.with(10, 2, 1)
	return []object{
		scalar(snmpEngine.with(1), octets(e.id)),
		scalar(snmpEngine.with(2), integer(e.boots)),
		live(snmpEngine.with(3), func() value { return integer(e.time()) }),
		scalar(snmpEngine.with(4), integer(maxMessage)),
	}
}

// hostObjects describe the machine (RFC 2790). Checkmk looks at hrStorageTable only where it finds hrSystemUptime.
func hostObjects() []object {
	of := func(read func(*unix.Sysinfo_t) value) func() value {
		return func() value {
			var machine unix.Sysinfo_t
			if unix.Sysinfo(&machine) != nil {
				return unknown
			}
			return read(&machine)
		}
	}
	return []object{
		live(hrSystemUptime, of(func(m *unix.Sysinfo_t) value { return ticks(time.Duration(m.Uptime) * time.Second) })),
		live(hrMemorySize, of(func(m *unix.Sysinfo_t) value {
			return integer(int32(min(m.Totalram*uint64(m.Unit)>>10, math.MaxInt32)))
		})),
	}
}

// storageObjects is hrStorageTable (RFC 2790). Volumes are fixed disks, since monitoring passes over network disks.
func storageObjects(s *admin.Survey) []object {
	return table(hrStorageEntry, volumesOf(s), volumeIndex, columns[volume]{
		1: func(v volume) value { return integer(int32(v.ID)) },
		2: func(volume) value { return identifier(hrStorageFixedDisk) },
		3: func(v volume) value { return octets("/" + v.Name) },
		4: func(v volume) value { return integer(int32(allocationUnit(v.Size))) },
		5: func(v volume) value { return inUnits(v.Size, v) },
		6: measured(func(v volume) value { return inUnits(v.Usage.Used, v) }),
	})
}

// allocationUnit is the least power of two, from 4 KiB, in which a size is an Integer32.
// It does not depend on use, because managers read it once and keep it.
func allocationUnit(size uint64) uint64 {
	unit := uint64(4096)
	for size > unit*math.MaxInt32 && unit < 1<<30 {
		unit *= 2
	}
	return unit
}

// inUnits rounds up.
func inUnits(bytes uint64, v volume) value {
	unit := allocationUnit(v.Size)
	return integer(int32(min((bytes+unit-1)/unit, math.MaxInt32)))
}
