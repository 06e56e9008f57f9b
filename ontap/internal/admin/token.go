package admin

var tokenCommands []*Command
