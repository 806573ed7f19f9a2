import static java.nio.charset.StandardCharsets.UTF_8;

import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.node.ArrayNode;
import com.fasterxml.jackson.databind.node.ObjectNode;
import io.debezium.embedded.Connect;
import io.debezium.engine.DebeziumEngine;
import java.io.FileReader;
import java.io.PrintStream;
import java.util.Map;
import java.util.Properties;
import org.apache.kafka.clients.producer.internals.BuiltInPartitioner;
import org.apache.kafka.connect.header.Header;
import org.apache.kafka.connect.json.JsonConverter;
import org.apache.kafka.connect.source.SourceRecord;
import org.apache.kafka.connect.storage.SimpleHeaderConverter;

/**
 * Runs one Debezium connector for each properties file, until standard input closes.
 * Each record becomes a line in NAME.jsonl: what Kafka Connect's JSON converter makes of it,
 * without schemas and with them, and the partition that a Java producer picks for each key.
 *
 * Usage: java Reference.java PARTITIONS NAME.properties...
 */
public class Reference {
    static final ObjectMapper JSON = new ObjectMapper();
    // What Kafka Connect uses unless it is told otherwise.
    static final SimpleHeaderConverter HEADERS = new SimpleHeaderConverter();

    public static void main(String[] arguments) throws Exception {
        int partitions = Integer.parseInt(arguments[0]);
        for (int index = 1; index < arguments.length; index++) {
            Properties properties = new Properties();
            properties.load(new FileReader(arguments[index], UTF_8));
            PrintStream out = new PrintStream(arguments[index].replace(".properties", ".jsonl"), UTF_8);
            JsonConverter plain = converter(false), wrapped = converter(true);
            new Thread(DebeziumEngine.create(Connect.class)
                .using(properties)
                .notifying(event -> {
                    ObjectNode line = JSON.createObjectNode().put("topic", event.value().topic());
                    line.set("debezium", convert(event.value(), plain, partitions));
                    line.set("debezium-schema", convert(event.value(), wrapped, partitions));
                    out.println(line);
                    out.flush();
                })
                .using((success, message, error) -> {
                    System.err.println(message);
                    Runtime.getRuntime().halt(1);
                })
                .build()).start();
        }
        System.in.readAllBytes();
        Runtime.getRuntime().halt(0);
    }

    static JsonConverter converter(boolean schemas) {
        JsonConverter converter = new JsonConverter();
        // Left on, the converter turns a NULL into its column's default.
        converter.configure(Map.of("schemas.enable", schemas, "replace.null.with.default", false), false);
        return converter;
    }

    static ObjectNode convert(SourceRecord record, JsonConverter converter, int partitions) {
        String topic = record.topic();
        byte[] key = converter.fromConnectData(topic, record.keySchema(), record.key());
        ObjectNode converted = JSON.createObjectNode()
            .put("key", text(key))
            .put("value", text(converter.fromConnectData(topic, record.valueSchema(), record.value())))
            .put("partition", key == null ? null : BuiltInPartitioner.partitionForKey(key, partitions));
        ArrayNode headers = converted.putArray("headers");
        for (Header header : record.headers()) {
            byte[] value = HEADERS.fromConnectHeader(topic, header.key(), header.schema(), header.value());
            headers.addArray().add(header.key()).add(text(value));
        }
        return converted;
    }

    static String text(byte[] bytes) {
        return bytes == null ? null : new String(bytes, UTF_8);
    }
}
