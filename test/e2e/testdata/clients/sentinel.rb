# Answers each line, read or write, with the port of the server that redis-rb used for it.
require "redis"

port, name, password = ARGV
sentinels = [{ host: "127.0.0.1", port: Integer(port), username: "app", password: password }]
master = Redis.new(host: name, sentinels: sentinels, role: :master)
replica = Redis.new(host: name, sentinels: sentinels, role: :slave)
$stdout.sync = true
$stdin.each_line do |line|
  if line.strip == "write"
    master.incr("redis-rb")
    puts master.config(:get, "port")["port"]
  else
    # It asks Sentinel only when it connects.
    replica.close
    puts replica.config(:get, "port")["port"]
  end
rescue Redis::BaseError => e
  puts e.inspect
end
