// An agent that shares no code with bupu. It needs kafka-clients and jackson-databind on the class path:
//     java -cp 'jars/*' Agent.java BOOTSTRAP REGION DATACENTER [LAST_SEQ]
// It prints what its datacenter must do, and stops after LAST_SEQ if that is given. It reads every partition,
// since a region keeps its own when the topic gets more. BUPU_NAMESPACE names another namespace.

import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import java.time.Duration;
import java.util.HashSet;
import java.util.Map;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.StringDeserializer;

public class Agent {
    public static void main(String[] args) throws Exception {
        String region = args[1], mine = args[2];
        long last = args.length > 3 ? Long.parseLong(args[3]) : Long.MAX_VALUE;
        Map<String, Object> settings = Map.of("bootstrap.servers", args[0], "isolation.level", "read_committed");
        String topic = System.getenv().getOrDefault("BUPU_NAMESPACE", "bupu") + ".commands";
        var json = new ObjectMapper();
        try (var consumer = new KafkaConsumer<>(settings, new StringDeserializer(), new StringDeserializer())) {
            var partitions = consumer.partitionsFor(topic).stream()
                    .map(info -> new TopicPartition(info.topic(), info.partition())).toList();
            consumer.assign(partitions);
            consumer.seekToBeginning(partitions);
            long seen = 0, log = 0;
            var running = new HashSet<String>();
            while (seen < last) {
                for (var record : consumer.poll(Duration.ofSeconds(1))) {
                    if (!region.equals(record.key())) continue;
                    var header = record.headers().lastHeader("bupu-log");
                    long itsLog = header == null ? 0 : Long.parseLong(new String(header.value()));
                    JsonNode command = json.readTree(record.value());
                    long seq = command.get("seq").asLong();
                    if (itsLog > log) { // the region has begun anew, with none of its earlier chains
                        running.forEach(old -> System.out.println("stop " + old));
                        running.clear();
                        if (seq == 1) seen = 0;
                        log = itsLog;
                    }
                    if (seq <= seen) continue;
                    if (seq != seen + 1) throw new IllegalStateException("commands after " + seen + " are missing");
                    seen = seq;
                    String chain = command.get("chain").asText();
                    boolean here = mine.equals(command.get("datacenter").asText());
                    boolean release = command.get("type").asText().equals("release");
                    if (here && !release) {
                        running.add(chain);
                        System.out.println("run " + chain + " " + command.get("cpu"));
                    } else if (here || mine.equals(command.path("source").asText())) {
                        running.remove(chain);
                        System.out.println("stop " + chain);
                    }
                }
            }
        }
    }
}
