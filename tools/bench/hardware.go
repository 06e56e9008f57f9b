package main

import (
	"fmt"
	"os"
	"regexp"
	"runtime"

	"golang.org/x/sys/unix"
)

var processorName = regexp.MustCompile(`model name\s*: (.+)`)

// hardware describes the machine, as far as it says.
func hardware() string {
	processor := runtime.GOARCH
	info, _ := os.ReadFile("/proc/cpuinfo")
	if match := processorName.FindSubmatch(info); match != nil {
		processor = string(match[1])
	}
	text := fmt.Sprintf("%d cores (%s)", runtime.NumCPU(), processor)
	var system unix.Sysinfo_t
	if unix.Sysinfo(&system) == nil {
		text += fmt.Sprintf(", %.0f GiB of memory", float64(system.Totalram)*float64(system.Unit)/(1<<30))
	}
	return text
}
