// Guest is the part of the kernel tests that runs inside the guest, where a new
// process is too slow for a shell loop. Each case works in the current
// directory, and exits with status 1 at the first thing that is wrong.
//
//	guest agent
//	guest CASE [ARG...]
package main

import (
	"fmt"
	"log"
	"net"
	"os"
	"syscall"

	"github.com/sheafnas/sheaf/tools/testbed/agent"
)

var cases = map[string]func(){
	"agent": serveAgent,

	"access":        access,
	"sticky":        sticky,
	"setgid":        setgidDirectory,
	"setuid":        setuidCleared,
	"owners":        owners,
	"times":         times,
	"special-files": specialFiles,
	"links":         links,
	"names":         names,

	"truncate":    truncate,
	"holes":       holes,
	"end-of-file": endOfFile,
	"sparse":      sparse,
	"copy-ranges": copyRanges,
	"fsx":         fsx,

	"drain":    drain,
	"outgrow":  outgrow,
	"file-ids": fileIDs,

	"stale":            staleHandle,
	"open-and-deleted": openAndDeleted,
	"use-open":         useOpen,
	"close-to-open":    closeToOpen,
	"attributes":       attributes,

	"trees-apart":    treesApart,
	"read-only-tree": readOnlyTree,
	"sees-restore":   seesRestore,

	"churn":     churn,
	"exclusive": exclusive,
	"steady":    steady,

	"contend":   contend,
	"hold-idle": holdIdle,

	"range-locks": rangeLocks,

	"fill":       fill,
	"fill-small": fillSmall,
	"top-up":     topUp,
	"usage":      usage,
	"await-free": awaitFree,
}

func main() {
	log.SetFlags(0)
	if len(os.Args) < 2 || cases[os.Args[1]] == nil {
		log.Fatalf("no such case: %q", os.Args[1:])
	}
	if os.Args[1] != "agent" {
		syscall.Umask(0)
	}
	cases[os.Args[1]]()
}

func serveAgent() {
	listener := get(net.Listen("tcp", ":"+agent.Port))
	fmt.Println("agent listens")
	must(agent.Serve(listener))
}
